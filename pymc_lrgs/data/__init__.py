"""From the forms that users pass to one checked record."""

"""Selection: how objects came to be in the table."""

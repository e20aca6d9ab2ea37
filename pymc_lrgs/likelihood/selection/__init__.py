"""How objects came to be in the table, and the chance of that."""

"""The mean relations, one to a file."""

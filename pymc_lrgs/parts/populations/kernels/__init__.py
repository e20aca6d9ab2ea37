"""The updates of each population, one to a file, and what those share."""

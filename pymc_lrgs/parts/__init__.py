"""The six parts of a model, each with all that is particular to it."""

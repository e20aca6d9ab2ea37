"""The variables that each kind of relation adds to the model."""

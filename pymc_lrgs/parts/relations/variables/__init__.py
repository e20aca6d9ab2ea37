"""The PyMC variables of each kind of relation."""

"""The intrinsic scatter of the true responses about the relation."""

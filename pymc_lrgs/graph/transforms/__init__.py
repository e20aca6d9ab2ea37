"""Maps from the unconstrained coordinates in which NUTS moves to the model's parameters."""

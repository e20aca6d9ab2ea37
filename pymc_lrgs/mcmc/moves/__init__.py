"""MCMC moves that know nothing of the model."""

"""The relation: the mean of the true responses at the true covariates."""

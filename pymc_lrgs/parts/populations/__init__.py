"""The population from which the true covariates are drawn."""

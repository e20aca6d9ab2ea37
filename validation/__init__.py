"""Evidence from simulated data that the posterior is right. See docs/validation.md."""

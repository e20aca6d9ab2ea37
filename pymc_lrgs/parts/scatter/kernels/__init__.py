"""The Gibbs sampler's updates of the scatter."""

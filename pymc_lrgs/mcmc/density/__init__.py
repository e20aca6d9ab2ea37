"""The density of the measurements, and the latent variables that it integrates out."""

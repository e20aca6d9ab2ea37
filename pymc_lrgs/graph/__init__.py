"""The PyMC model, which holds the marginal density. Nothing here knows of Numba."""

"""The compiled sampler. Nothing here knows of PyMC, and all of it works in standard units."""

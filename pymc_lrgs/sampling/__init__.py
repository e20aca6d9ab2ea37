"""From a model to draws: the PyMC step, the whole-chain driver, and what they share."""

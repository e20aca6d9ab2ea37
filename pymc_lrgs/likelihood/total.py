from pymc_lrgs.likelihood.likelihood import Likelihood  # noqa: F401  # TEMPORARY

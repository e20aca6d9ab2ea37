from pymc_lrgs.likelihood.likelihood import Likelihood  # noqa: F401, D100  # TEMPORARY

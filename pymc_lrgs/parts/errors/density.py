"""The errors in Density."""

from pymc_lrgs.likelihood.density import Density


class ErrorsDensity(Density):
    pass

"""The scatter in Checks."""

from pymc_lrgs.fitted.checks import Checks


class ScatterChecks(Checks):
    pass

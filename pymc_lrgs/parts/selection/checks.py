"""The selection in Checks."""

from pymc_lrgs.fitted.checks import Checks


class SelectionChecks(Checks):
    pass

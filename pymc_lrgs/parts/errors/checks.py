"""The errors in Checks."""

from pymc_lrgs.fitted.checks import Checks


class ErrorsChecks(Checks):
    pass

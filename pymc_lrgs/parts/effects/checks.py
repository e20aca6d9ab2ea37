"""The effects in Checks."""

from pymc_lrgs.fitted.checks import Checks


class EffectsChecks(Checks):
    pass

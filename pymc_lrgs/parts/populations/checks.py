"""The population in Checks."""

from pymc_lrgs.fitted.checks import Checks


class PopulationChecks(Checks):
    pass

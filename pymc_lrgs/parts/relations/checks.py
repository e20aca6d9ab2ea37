"""The relation in Checks."""

from pymc_lrgs.fitted.checks import Checks


class RelationChecks(Checks):
    pass

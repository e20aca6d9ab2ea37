"""The relation in Report."""

from pymc_lrgs.fitted.report import Report


class RelationReport(Report):
    pass

"""The selection in Report."""

from pymc_lrgs.fitted.report import Report


class SelectionReport(Report):
    pass

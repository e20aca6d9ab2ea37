"""The errors in Report."""

from pymc_lrgs.fitted.report import Report


class ErrorsReport(Report):
    pass

"""The scatter in Report."""

from pymc_lrgs.fitted.report import Report


class ScatterReport(Report):
    pass

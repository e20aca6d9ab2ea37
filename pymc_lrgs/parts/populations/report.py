"""The population in Report."""

from pymc_lrgs.fitted.report import Report


class PopulationReport(Report):
    pass

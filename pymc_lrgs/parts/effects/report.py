"""The effects in Report."""

from pymc_lrgs.fitted.report import Report


class EffectsReport(Report):
    pass

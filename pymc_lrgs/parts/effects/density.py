"""The effects in Density."""

from pymc_lrgs.likelihood.density import Density


class EffectsDensity(Density):
    pass

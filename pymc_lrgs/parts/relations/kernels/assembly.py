"""Choose the updates that this part adds to a sweep."""

from pymc_lrgs.mcmc.state import ChainState, Feature


def line_updates(state: ChainState) -> list[Feature]:
    return []


def curve_updates(state: ChainState) -> list[Feature]:
    return []

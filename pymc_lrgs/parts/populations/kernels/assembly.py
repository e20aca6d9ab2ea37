"""Choose the updates that this part adds to a sweep."""

from pymc_lrgs.mcmc.state import ChainState, Feature


def mixture_updates(state: ChainState) -> list[Feature]:
    return []


def process_updates(state: ChainState) -> list[Feature]:
    return []

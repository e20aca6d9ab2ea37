"""Choose the updates that set the scatter components: one normal, a mixture, or outliers.

The covariance Sigma is not moved here, but by the relation's updates.
"""

from dataclasses import replace

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.scatter.kernels.base import ScatterUpdates
from pymc_lrgs.parts.scatter.kernels.mixture_updates import MixtureUpdates
from pymc_lrgs.parts.scatter.kernels.outlier_updates import OutlierUpdates
from pymc_lrgs.spec import Spec


def scatter_updates(state: ChainState) -> list[Updates]:
    """Give the updates that the scatter part adds to a chain's sweep."""
    return [updates_of_scatter(state)]


def updates_of_scatter(state: ChainState) -> ScatterUpdates:
    """Give the updates of the scatter in this state, as one object and not a list.

    A curve's updates call this too, with a second state that holds only the responses.
    """
    if state.problem.n_scatter_components == 1:
        return ScatterUpdates(state)
    if state.problem.spec.scatter.outliers:
        return OutlierUpdates(state)
    return MixtureUpdates(state)


def with_normal_scatter(spec: Spec) -> Spec:
    """Give the same model with one scatter component."""
    return replace(spec, scatter=spec.scatter.as_normal())

"""Choose the updates of the relation."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.relations.kernels.curve.move import CurveMove
from pymc_lrgs.parts.relations.kernels.line.collapsed import LineUpdates


def line_updates(state: ChainState) -> list[Updates]:
    """A line and its scatter have conjugate draws, and an elliptical move."""
    return [LineUpdates(state, state.regression)]


def curve_updates(state: ChainState) -> list[Updates]:
    """A curve holds the responses itself. The state's points are then the true covariates."""
    return [CurveMove(state)]

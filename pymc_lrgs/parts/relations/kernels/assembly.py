"""List the relation's updates for a chain, whose points and parameters ``state`` holds."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.relations.kernels.curve.move import CurveMove
from pymc_lrgs.parts.relations.kernels.line.collapsed import LineUpdates


def line_updates(state: ChainState) -> list[Updates]:
    """Give the conjugate draws and the elliptical move of a line and its scatter.

    ``state.regression`` is the whole problem, with any covariates that are not measured per point.
    """
    return [LineUpdates(state, state.regression)]


def curve_updates(state: ChainState) -> list[Updates]:
    """Give the draw of the true covariates, and the moves of a curve and its scatter.

    `CurveMove` keeps the measured responses. The state's points are then just the true covariates.
    """
    return [CurveMove(state)]

"""Choose the updates that turn the measurements into detections with normal errors."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.errors.kernels.limits import LimitUpdates
from pymc_lrgs.parts.errors.kernels.mixture import ErrorTermUpdates
from pymc_lrgs.parts.errors.kernels.rescaling import RescalingUpdates


def errors_updates(state: ChainState) -> list[Updates]:
    """Choose each point's row, rescale it by any fitted parameters, and draw behind its limits."""
    if not state.regression.relation.linear:
        return []  # a curve's quadrature has the errors
    spec = state.problem.spec
    updates: list[Updates] = []

    choice_of_rows = None
    if not state.problem.likelihood.rows.one_per_point:
        choice_of_rows = ErrorTermUpdates(state)
    has_gains = spec.effects.shared is not None and spec.effects.shared.shares is not None
    if spec.errors.fitted or has_gains:
        updates.append(RescalingUpdates(state, state.shared["shared_error"], choice_of_rows))
    elif choice_of_rows is not None:
        updates.append(choice_of_rows)
    if updates:
        state.points_move = True

    if state.points.has_limits:
        updates.append(LimitUpdates(state))
    return updates

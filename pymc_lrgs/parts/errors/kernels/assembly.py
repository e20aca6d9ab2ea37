"""Choose the updates that turn the measurements into detections with known, normal errors.

The rest of the sweep conditions on what these draw, and so needs to know no other kind of point.
"""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.errors.kernels.limits import LimitUpdates
from pymc_lrgs.parts.errors.kernels.rescaling import RescalingUpdates
from pymc_lrgs.parts.errors.kernels.row_choice import RowChoiceUpdates
from pymc_lrgs.parts.errors.kernels.row_sums import RowSumUpdates, suits_row_sums


def errors_updates(state: ChainState) -> list[Updates]:
    """Give the updates that this table needs, in order.

    1. If a point's error likelihood has several rows, one row is drawn (`RowChoiceUpdates`). The
       line's moves may then sum over them even so (`RowSumUpdates`).
    2. If ``error_scale`` or ``x_scatter`` is fitted, or a shared error is a fraction of the true
       value (its ``shares``), those parameters are moved (`RescalingUpdates`). That update then
       makes step 1 itself, since the rows depend on them.
    3. If there are limits, the measurements behind them are drawn (`LimitUpdates`).

    Steps 1 and 2 change the points' values, which ``state.points_move`` tells the other parts.
    """
    if not state.regression.relation.closed_form:
        return []  # a curve's quadrature has the errors
    spec = state.problem.spec
    updates: list[Updates] = []

    shared = spec.effects.shared
    has_relative_shared_errors = shared is not None and shared.shares is not None
    is_rescaled = bool(spec.errors.fitted) or has_relative_shared_errors
    row_choice = None
    if not state.problem.likelihood.rows.one_per_point:
        sums_rows = not is_rescaled and suits_row_sums(state)
        row_choice = RowSumUpdates(state) if sums_rows else RowChoiceUpdates(state)
    if is_rescaled:
        updates.append(RescalingUpdates(state, state.shared["shared_error"], row_choice))
    elif row_choice is not None:
        updates.append(row_choice)
    if updates:
        state.points_move = True

    if state.points.has_limits:
        updates.append(LimitUpdates(state))
    return updates

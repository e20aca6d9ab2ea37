"""Which numbers of each draw tuning keeps, and how it reads them back.

A `Chain` gives each draw as one long vector. The *history* is a (draw, column) array of just the
entries that tuning needs: the positions of the elliptical moves, and the monitored parameters.

A move's *position* is the vector of parameters that it moves. A parameter is *monitored* if tuning
estimates its autocorrelation time.

A PyMC model may hold several regressions, each with a `Chain` of its own. All those that depend on
traced variables form one *coupled block*, and any other is a coupled block alone. The *joint move*
is one elliptical move of the traced variables and of those regressions. The first ``n_traced``
entries of its position are the traced variables.
"""

from collections.abc import Sequence

import numpy as np

from pymc_lrgs.mcmc.moves.joint import JointMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.joint_sweep import JOINT_POSITION
from pymc_lrgs.sampling.parameter_map import ParameterMap

# Entries of one variable. It is a convention, which bounds the memory and time that tuning takes.
_MOST_MONITORED = 200


def unconstrained_columns(parameter_map: ParameterMap, draws: Values, count: int) -> np.ndarray:
    """Lay ``count`` draws of some variables side by side, as (draw, column).

    They go from standard units to PyMC's unconstrained space, where they are nearer to normal.
    Slopes are not transformed, so that they stay as they are reported.
    """
    to_transform = {name: values for name, values in draws.items() if name != "slope"}
    transformed = draws | parameter_map.unconstrain(to_transform)
    columns = [values.reshape(count, -1) for values in transformed.values()]
    no_columns = np.zeros((count, 0))
    return np.hstack([no_columns, *columns])


def _monitored_names(parameter_map: ParameterMap, chain: Chain) -> list[str]:
    """Name the sampled variables that are monitored. Two kinds are left out:

    - those with an entry for each point;
    - those that a part lists as ``long_parameters``, if they have over _MOST_MONITORED entries.
    """
    too_long = [
        name
        for updates in chain.updates
        for name in updates.long_parameters
        if np.size(chain.values.get(name, 0)) > _MOST_MONITORED
    ]
    return [
        name
        for name in parameter_map.priors
        if not parameter_map.parameters[name].per_point and name not in too_long
    ]


class HistoryLayout:
    """Where everything lies in one coupled block's history. It holds no draws itself."""

    def __init__(
        self,
        parameter_maps: Sequence[ParameterMap],
        chains: Sequence[Chain],
        joint: JointMove | None,
        position_columns: Sequence[slice],
    ) -> None:
        """``position_columns`` says where each elliptical move's position lies in a whole draw."""
        self._regressions = list(zip(parameter_maps, chains, strict=True))
        self._joint = joint
        self._first_chain = chains[0]
        kept = list(position_columns)
        for parameter_map, chain in self._regressions:
            columns = chain.columns
            kept += [columns[name] for name in _monitored_names(parameter_map, chain)]
        # The indices in a whole draw of the history's columns, in increasing order.
        self.kept_columns = np.unique(np.r_[*kept]).astype(int)

    def cut(self, history: np.ndarray, columns: slice) -> np.ndarray:
        """Give the part of the history that came from these columns of the whole draws."""
        first = np.searchsorted(self.kept_columns, columns.start)
        return history[:, first : first + columns.stop - columns.start]

    def regression_series(self, history: np.ndarray) -> np.ndarray:
        """Give the relations' parameters and any traced variables, as (draw, column)."""
        series = self._series(history, of_relation=True)
        if self._joint:
            positions = self.cut(history, self._first_chain.columns[JOINT_POSITION])
            series.append(positions[:, : self._joint.n_traced])
        return np.hstack(series)

    def population_series(self, history: np.ndarray) -> np.ndarray:
        """Give all other monitored parameters, chiefly the population's, as (draw, column)."""
        return np.hstack(self._series(history, of_relation=False))

    def _series(self, history: np.ndarray, of_relation: bool) -> list[np.ndarray]:
        """Give each regression's (draw, column) array: the relation's parameters, or the rest."""
        series = []
        for parameter_map, chain in self._regressions:
            relation = [name for updates in chain.updates for name in updates.relation_parameters]
            ignored: dict[str, np.ndarray] = {}
            for updates in chain.updates:
                ignored |= updates.unmonitored_entries()
            draws = {}
            for name in _monitored_names(parameter_map, chain):
                if (name in relation) == of_relation:
                    columns, shape = chain.layout[name]
                    entries = self.cut(history, columns).copy()
                    entries[:, ignored.get(name, [])] = 0.0  # a constant has no autocorrelation
                    draws[name] = entries.reshape(-1, *shape)
            series.append(unconstrained_columns(parameter_map, draws, len(history)))
        return series

"""One regression's chain, kept in step with the points that ``pm.sample`` hands round."""

from typing import Any

import numpy as np

from ..diagnostics import warn_if_coarse
from ..graph.edits import check_values
from ..kernels.chain import STATISTICS
from ..parameters import Values
from .parameter_map import ParameterMap
from .starts import start_chain
from .tuning import TunedChain

_MOST_AHEAD, _CHECKED_DRAWS = 128, 50
Draw = tuple[Values, dict[str, Any]]  # its part of a point, and its statistics


class Stepper:
    def __init__(self, mapping: ParameterMap, collapse: bool) -> None:
        self.mapping, self.collapse = mapping, collapse
        self.reset()

    def reset(self) -> None:
        self.chain: TunedChain | None = None
        self._ahead: list[Draw] = []  # draws in hand, the next one last
        self._batch, self._errors = 1, list[float]()

    def __getstate__(self) -> dict[str, Any]:
        # A chain holds memory addresses, and each process starts its own.
        return {**vars(self), "chain": None}

    def snapshot(self) -> Any:
        return self.chain and (self.chain.snapshot(), self._ahead, self._batch)

    def restore(self, snapshot: Any) -> None:
        self.reset()
        if snapshot is not None:
            self.chain = TunedChain(self.mapping, np.random.default_rng(0), collapse=self.collapse)
            self.chain.restore(*snapshot[0])
            self._ahead, self._batch = snapshot[1:]

    def move_to(self, point: Values, varying: Values, tune: bool, rng: np.random.Generator) -> None:
        """Bring the chain to this point, starting it or ending its tuning if it is time."""
        mapping, chain = self.mapping, self.chain
        own = {name: np.asarray(point[key]) for name, key in mapping.value_names.items()}
        values = mapping.constrain(own, mapping.fixed | varying)
        if chain is None:
            check_values(values)
            movable = mapping.at_their_start(values)
            chain = start_chain(mapping, values, movable, rng, collapse=self.collapse)
            self.chain, chosen = chain, len(movable) < len(mapping.priors)
        else:
            chain.load(values)
            chosen = True
        if chain.tuning and not tune:
            chain.stop_tuning()
            if chosen:
                chain.load(values)
        self.values, self._ahead, self._batch = values, [], 1

    def next_draw(self, planned: int) -> Draw:
        """While no other step moves the point, draws are made in growing batches."""
        if not self._ahead:
            self._draw_ahead(planned)
        return self._ahead.pop()

    def _draw_ahead(self, planned: int) -> None:
        mapping, chain, count = self.mapping, self.chain, self._batch
        assert chain is not None
        rows = chain.tune(count) if chain.tuning else chain.draw(count, planned, strict=True)
        rows = rows[::-1]
        if mapping.problem.curve and not chain.tuning and len(self._errors) < _CHECKED_DRAWS:
            self._errors += chain.split(rows, ["quadrature_error"])["quadrature_error"].tolist()
            if len(self._errors) >= _CHECKED_DRAWS:
                warn_if_coarse(np.array(self._errors))
        self._batch, columns = min(2 * count, _MOST_AHEAD), {}
        for name, values in mapping.unconstrain(chain.split(rows, mapping.priors)).items():
            block = values.astype(mapping.priors[name].dtype, order="C")
            # The ellipsis keeps a scalar an array, as PyMC needs.
            columns[mapping.value_names[name]] = [block[i, ...] for i in range(len(block))]
        statistics = np.column_stack(list(chain.split(rows, STATISTICS).values())).tolist()
        self._ahead = [
            (dict(zip(columns, values, strict=False)), dict(zip(STATISTICS, row, strict=False)))
            for row, *values in zip(statistics, *columns.values(), strict=True)
        ]

"""One regression's chain, kept in step with the points that ``pm.sample`` hands round."""

import numpy as np

from ..diagnostics import warn_if_coarse
from ..graph.edits import check_values
from ..kernels.chain import STATISTICS
from ..parameters import Values
from .parameter_map import ParameterMap
from .starts import start_sampler
from .tuning import AdaptiveSampler, TuningState

_LARGEST_BATCH = 128
_CHECKED_DRAWS = 50  # a curve's quadrature is judged by this many draws after tuning
Draw = tuple[Values, dict[str, float]]  # one regression's part of a point, and its statistics
Snapshot = tuple[list[np.ndarray], TuningState, list[Draw], int]


class Stepper:
    """Hands out one draw at a time, from batches that grow while no other step moves the point."""

    def __init__(self, mapping: ParameterMap, collapse: bool) -> None:
        self.mapping, self.collapse = mapping, collapse
        self.reset()

    def reset(self) -> None:
        self.sampler: AdaptiveSampler | None = None
        self._queue: list[Draw] = []  # draws not yet handed out, the next one last
        self._batch, self._errors = 1, list[float]()

    def __getstate__(self) -> dict[str, object]:
        # A chain holds memory addresses, so each process starts its own.
        return {**vars(self), "sampler": None}

    def snapshot(self) -> Snapshot | None:
        """Give all that the next draws depend on. It is not a copy, so pickle it at once."""
        if self.sampler is None:
            return None
        return self.sampler.chain.memory(), self.sampler.tuning, self._queue, self._batch

    def restore(self, snapshot: Snapshot | None) -> None:
        self.reset()
        if snapshot is not None:
            rng = np.random.default_rng(0)  # the saved memory has the generators' real state
            self.sampler = AdaptiveSampler(self.mapping, rng, collapse=self.collapse)
            memory, self.sampler.tuning, self._queue, self._batch = snapshot
            for view, saved in zip(self.sampler.chain.memory(), memory, strict=True):
                view[...] = saved

    def move_to(self, point: Values, varying: Values, tune: bool, rng: np.random.Generator) -> None:
        """Bring the chain to this point, starting it or ending its tuning if it is time."""
        mapping, keep_point = self.mapping, True
        own = {name: np.asarray(point[key]) for name, key in mapping.value_names.items()}
        values = mapping.constrain(own, mapping.fixed | varying)
        if self.sampler is None:
            check_values(values)
            movable = mapping.at_default_start(values)
            self.sampler = start_sampler(mapping, values, movable, rng, collapse=self.collapse)
            keep_point = len(movable) < len(mapping.priors)  # the user gave initvals
        else:
            self.sampler.chain.load(values)
        if self.sampler.tuning.active and not tune:
            self.sampler.stop_tuning()  # may make more draws, and so leave the point
            if keep_point:
                self.sampler.chain.load(values)
        self.values, self._queue, self._batch = values, [], 1

    def next_draw(self, planned: int) -> Draw:
        if not self._queue:
            self._fill_queue(planned)
        return self._queue.pop()

    def _fill_queue(self, planned: int) -> None:
        mapping, sampler, count = self.mapping, self.sampler, self._batch
        assert sampler is not None
        chain, tuning = sampler.chain, sampler.tuning.active
        rows = (sampler.tune(count) if tuning else sampler.draw(count, planned, strict=True))[::-1]
        if (
            not mapping.problem.relation.linear
            and not tuning
            and len(self._errors) < _CHECKED_DRAWS
        ):
            self._errors += chain.split(rows, ["quadrature_error"])["quadrature_error"].tolist()
            if len(self._errors) >= _CHECKED_DRAWS:
                warn_if_coarse(np.array(self._errors))
        self._batch, columns = min(2 * count, _LARGEST_BATCH), {}
        for name, values in mapping.unconstrain(chain.split(rows, mapping.priors)).items():
            block = values.astype(mapping.priors[name].dtype, order="C")
            # The ellipsis keeps a scalar an array, as PyMC needs.
            columns[mapping.value_names[name]] = [block[i, ...] for i in range(len(block))]
        statistics = np.column_stack(list(chain.split(rows, STATISTICS).values())).tolist()
        self._queue = [
            (dict(zip(columns, values, strict=False)), dict(zip(STATISTICS, row, strict=False)))
            for row, *values in zip(statistics, *columns.values(), strict=True)
        ]

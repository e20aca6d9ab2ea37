"""One coupled block's chain, kept in step with the points that ``pm.sample`` hands round."""

import numpy as np

from pymc_lrgs.diagnostics import warn_if_coarse
from pymc_lrgs.graph.edits import check_values
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import STATISTICS, joint_statistics
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.starts import start_sampler
from pymc_lrgs.sampling.tuning import AdaptiveSampler, TuningState
from pymc_lrgs.waiting import reporting

_LARGEST_BATCH = 128
_CHECKED_DRAWS = 50  # a curve's quadrature is judged by this many draws after tuning
Draw = tuple[Values, dict[str, float]]  # one coupled block's part of a point, and its statistics
Snapshot = tuple[list[np.ndarray], TuningState, list[Draw], int]


class Stepper:
    """Hands out one draw at a time, from batches that grow while no other step moves the point."""

    def __init__(self, coupled: CoupledBlock, collapse: bool) -> None:
        self.coupled, self.collapse = coupled, collapse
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
        return self.sampler.memory(), self.sampler.tuning, self._queue, self._batch

    def restore(self, snapshot: Snapshot | None) -> None:
        self.reset()
        if snapshot is not None:
            rng = np.random.default_rng(0)  # the saved memory has the generators' real state
            self.sampler = AdaptiveSampler(self.coupled, rng, collapse=self.collapse)
            memory, self.sampler.tuning, self._queue, self._batch = snapshot
            for view, saved in zip(self.sampler.memory(), memory, strict=True):
                view[...] = saved

    def move_to(self, point: Values, varying: Values, tune: bool, rng: np.random.Generator) -> None:
        """Bring the chain to this point, starting it or ending its tuning if it is time.

        ``varying`` has the inputs that other steps' variables set, if nothing is traced.
        """
        coupled, coordinates = self.coupled, self.coupled.coordinates_in(point)
        self.values = []
        for mapping, traced in zip(coupled.maps, coupled.following(coordinates)[1], strict=True):
            own = {name: np.asarray(point[key]) for name, key in mapping.value_names.items()}
            self.values.append(mapping.constrain(own, mapping.fixed | varying | traced))
        keep_point = True
        if self.sampler is None:
            starts, keep_point = [], not np.array_equal(coordinates, coupled.start)
            for mapping, values in zip(coupled.maps, self.values, strict=True):
                check_values(values, mapping.problem.spec.parameters)
                starts.append((values, movable := mapping.at_default_start(values)))
                keep_point |= len(movable) < len(mapping.priors)  # the user gave initvals
            self.sampler = start_sampler(coupled, coordinates, starts, rng, collapse=self.collapse)
        else:
            self.sampler.load(coordinates, self.values)
        if self.sampler.tuning.active and not tune:
            with reporting("Finishing the tuning"):
                self.sampler.stop_tuning()  # may make more draws, and so leave the point
            if keep_point:
                self.sampler.load(coordinates, self.values)
        self._queue, self._batch = [], 1

    def next_draw(self, planned: int) -> Draw:
        if not self._queue:
            self._fill_queue(planned)
        return self._queue.pop()

    def _check_quadrature(self, traces: list[Values]) -> None:
        errors = [each["quadrature_error"] for each in traces if "quadrature_error" in each]
        if errors and len(self._errors) < _CHECKED_DRAWS:
            self._errors += np.max(errors, axis=0).tolist()
            if len(self._errors) >= _CHECKED_DRAWS:
                warn_if_coarse(np.array(self._errors))

    def _fill_queue(self, planned: int) -> None:
        coupled, sampler, count = self.coupled, self.sampler, self._batch
        assert sampler is not None
        tuning = sampler.tuning.active
        rows = (sampler.tune(count) if tuning else sampler.draw(count, planned, strict=True))[::-1]
        self._batch = min(2 * count, _LARGEST_BATCH)
        traces = [chain.split(rows, chain.layout) for chain in sampler.chains]
        self._check_quadrature([] if tuning else traces)
        blocks = coupled.as_point(coupled.coordinates_of(rows, sampler.chain.layout).copy())
        for mapping, trace in zip(coupled.maps, traces, strict=True):
            for name, values in mapping.unconstrain({n: trace[n] for n in mapping.priors}).items():
                blocks[mapping.value_names[name]] = values.astype(mapping.priors[name].dtype)
        # The ellipsis keeps a scalar an array, as PyMC needs.
        columns = [
            list(block) if block.ndim > 1 else [block[i, ...] for i in range(len(block))]
            for block in map(np.ascontiguousarray, blocks.values())
        ]
        statistics = joint_statistics(traces)
        table = np.column_stack([statistics[name] for name in STATISTICS]).tolist()
        self._queue = [
            (dict(zip(blocks, values, strict=False)), dict(zip(STATISTICS, row, strict=False)))
            for row, *values in zip(table, *columns, strict=True)
        ]

"""Hand one coupled block's draws to ``pm.sample``, which asks for them one at a time.

A call into compiled code and the conversion of its result cost more than a small draw does. So
draws are made in batches and queued. A queue is valid only while no other step moves the point:
when one does, the queue is dropped and the chain is set to that point. Batches start at one draw
and double, so that little is wasted.

Here a *point* is PyMC's: a dict of every free variable's unconstrained value. ``coordinates`` is
the part of it that holds the traced variables. A regression's *inputs* are quantities that it reads
and does not sample.

A *coupled block* is the regressions that one sweep samples together: all those that depend on any
traced variable, or else one regression alone. Each regression has a *parameter map*, which converts
its variables between PyMC's unconstrained values and the sampler's. The map's ``priors`` has an
entry for each variable that is sampled, and ``value_names`` gives that variable's key in a point.
"""

import pickle
from typing import NamedTuple

import numpy as np

from pymc_lrgs.diagnostics import warn_if_coarse
from pymc_lrgs.graph.edits import check_values
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import STATISTICS, joint_statistics
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.starts import Start, search_for_starts, shared_seed, start_sampler
from pymc_lrgs.sampling.tuning import AdaptiveSampler, TuningState
from pymc_lrgs.waiting import reporting

_LARGEST_BATCH = 128  # a convention: the overhead is then slight, as is the waste at a chain's end
_CHECKED_DRAWS = 50  # after tuning, by which a quadrature is judged; few, so that it warns early

Draw = tuple[Values, dict[str, float]]  # one coupled block's part of a point, and its statistics


class Snapshot(NamedTuple):
    """All that the next draws depend on."""

    memory: list[np.ndarray]
    tuning: TuningState
    queued: list[Draw]
    batch_size: int


def _by_draw(array: np.ndarray) -> list[np.ndarray]:
    """Split an array along its first axis. A scalar stays an array, as PyMC needs."""
    array = np.ascontiguousarray(array)
    if array.ndim > 1:
        return list(array)
    return [array[i, ...] for i in range(len(array))]


def _chain_number(rng: np.random.Generator) -> int:
    """PyMC does not tell a step its chain's number, but spawns the chains' generators in order."""
    return sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))


class DrawQueue:
    """One coupled block's sampler, and the draws that it has made ahead."""

    def __init__(self, coupled: CoupledBlock, collapse: bool) -> None:
        self.coupled = coupled
        self.collapse = collapse
        self.values: list[Values] = []  # of each regression at the last `move_to`, in fit units
        self._starts: list[Start] = []  # from the last search for modes
        self._searched_for = b""  # all that its result depends on
        self.reset()

    def reset(self) -> None:
        """Forget the chain. The next `move_to` starts another."""
        self.sampler: AdaptiveSampler | None = None
        self._queued: list[Draw] = []  # the next one is last
        self._batch_size = 1
        self._quadrature_errors: list[float] = []

    def __getstate__(self) -> dict[str, object]:
        # A chain holds memory addresses, so each process starts one anew.
        return {**vars(self), "sampler": None}

    def snapshot(self) -> Snapshot | None:
        """Give the state, if a chain has started. It is not a copy, so pickle it at once."""
        if self.sampler is None:
            return None
        return Snapshot(self.sampler.memory(), self.sampler.tuning, self._queued, self._batch_size)

    def restore(self, snapshot: Snapshot | None) -> None:
        """Make a sampler, and put it in the state that `snapshot` gave."""
        self.reset()
        if snapshot is None:
            return
        rng = np.random.default_rng(0)  # the saved memory has the generators' real state
        self.sampler = AdaptiveSampler(self.coupled, rng, collapse=self.collapse)
        for view, saved in zip(self.sampler.memory(), snapshot.memory, strict=True):
            view[...] = saved
        self.sampler.tuning = snapshot.tuning
        self._queued = snapshot.queued
        self._batch_size = snapshot.batch_size

    def move_to(self, point: Values, varying: Values, tune: bool, rng: np.random.Generator) -> None:
        """Bring the chain to this PyMC point, starting it or ending its tuning if it is time.

        ``varying`` has the inputs that other steps' variables set, if nothing is traced.

        Ending the tuning may make more draws. The chain is then put back at the point, unless it
        has only just started and the user gave no ``initvals``. In that case the tuned state is the
        better start.
        """
        coordinates = self.coupled.coordinates_in(point)
        self.values = self._values_at(point, coordinates, varying)
        if self.sampler is None:
            given = self._checked_start(coordinates)
            keep_point = self._has_initvals(given)
            start = self._start_of_chain(given, rng)
            self.sampler = start_sampler(self.coupled, start, rng, collapse=self.collapse)
        else:
            keep_point = True
            self.sampler.load(coordinates, self.values)

        if self.sampler.tuning.active and not tune:
            with reporting("Finishing the tuning"):
                self.sampler.stop_tuning()  # may make more draws, and so leave the point
            if keep_point:
                self.sampler.load(coordinates, self.values)
        self._queued = []
        self._batch_size = 1

    def _values_at(self, point: Values, coordinates: np.ndarray, varying: Values) -> list[Values]:
        """Give each regression's variables and inputs, in fit units."""
        _, traced_inputs = self.coupled.evaluate_traced(coordinates)
        values = []
        for parameter_map, traced in zip(self.coupled.parameter_maps, traced_inputs, strict=True):
            unconstrained = {
                name: np.asarray(point[value_name])
                for name, value_name in parameter_map.value_names.items()
            }
            inputs = parameter_map.fixed | varying | traced
            values.append(parameter_map.constrain(unconstrained, inputs))
        return values

    def _checked_start(self, coordinates: np.ndarray) -> Start:
        """Refuse invalid starting values. Mark as ``movable`` the variables at their defaults.

        The user's ``initvals`` did not set those, so the sampler may start them elsewhere.
        """
        movable = []
        for parameter_map, values in zip(self.coupled.parameter_maps, self.values, strict=True):
            check_values(values, parameter_map.problem.spec.parameters)
            movable.append(parameter_map.at_default_start(values))
        return Start(coordinates, self.values, movable)

    def _has_initvals(self, given: Start) -> bool:
        """Say whether the user has set where any of the block's variables starts."""
        if not np.array_equal(given.coordinates, self.coupled.initial_coordinates):
            return True
        regressions = zip(self.coupled.parameter_maps, given.movable, strict=True)
        return any(len(movable) < len(mapping.priors) for mapping, movable in regressions)

    def _start_of_chain(self, given: Start, rng: np.random.Generator) -> Start:
        """Give this chain's turn among the starts that the search finds.

        Chains in separate processes each make the search, from one seed, so that they agree on
        its result. Chains in one process make it once.
        """
        seed = shared_seed(rng)
        question = pickle.dumps((seed, given, self.coupled.n_refreshes))
        if question != self._searched_for:
            with reporting("Searching for the modes"):
                self._starts = search_for_starts(self.coupled, given, seed, self.collapse)
            self._searched_for = question
        return self._starts[_chain_number(rng) % len(self._starts)]

    def next_draw(self, planned: int) -> Draw:
        """Give one draw. ``planned`` is the number that will follow tuning, or zero if unknown."""
        if not self._queued:
            self._make_batch(planned)
        return self._queued.pop()

    def _make_batch(self, planned: int) -> None:
        """Make a batch of draws, and queue each as (entries of a point, statistics)."""
        sampler = self.sampler
        assert sampler is not None
        is_tuning = sampler.tuning.active
        if is_tuning:
            batch = sampler.tune(self._batch_size)
        else:
            # ``strict`` gives the population enough sweeps to pass PyMC's check of R-hat.
            batch = sampler.draw(self._batch_size, planned, strict=True)
        batch = batch[::-1]  # since draws are popped from the end
        self._batch_size = min(2 * self._batch_size, _LARGEST_BATCH)

        recorded = [chain.split(batch, chain.layout) for chain in sampler.chains]
        if not is_tuning:
            self._check_quadrature(recorded)
        # A copy, since the next batch overwrites this one.
        coordinates = self.coupled.coordinates_of(batch, sampler.chain.layout).copy()
        variables = self.coupled.as_point(coordinates) | self._unconstrained(recorded)

        by_variable = [_by_draw(array) for array in variables.values()]
        statistics = joint_statistics(recorded)
        statistics_by_draw = np.column_stack([statistics[name] for name in STATISTICS]).tolist()
        self._queued = []
        for numbers, *values in zip(statistics_by_draw, *by_variable, strict=True):
            point = dict(zip(variables, values, strict=False))
            self._queued.append((point, dict(zip(STATISTICS, numbers, strict=False))))

    def _unconstrained(self, recorded: list[Values]) -> Values:
        """Convert what each regression recorded to (draw, ...) arrays of a PyMC point's entries."""
        variables = {}
        for parameter_map, arrays in zip(self.coupled.parameter_maps, recorded, strict=True):
            standard = {name: arrays[name] for name in parameter_map.priors}
            for name, array in parameter_map.unconstrain(standard).items():
                dtype = parameter_map.priors[name].dtype
                variables[parameter_map.value_names[name]] = array.astype(dtype)
        return variables

    def _check_quadrature(self, recorded: list[Values]) -> None:
        """Collect each draw's worst error of quadrature, and judge them once there are enough."""
        if len(self._quadrature_errors) >= _CHECKED_DRAWS:
            return
        errors = [arrays["quadrature_error"] for arrays in recorded if "quadrature_error" in arrays]
        if not errors:
            return
        self._quadrature_errors += np.max(errors, axis=0).tolist()
        if len(self._quadrature_errors) >= _CHECKED_DRAWS:
            warn_if_coarse(np.array(self._quadrature_errors))

"""One regression's Markov chain, driven from Python: its sweep, and how it records a draw.

A sweep is a list of compiled updates (mcmc/sweep.py), and a draw is the state after several sweeps.
It is recorded as one row of a (draw, column) array, by copying a number from each of a list of
memory addresses.

An elliptical move's *position* is the vector of parameters that it moves. An *input* is a quantity
that the chain reads and does not sample, such as a fixed slope. A traced variable may set an input.
A *mode* is a peak of the posterior.

The ``STATISTICS`` are the sweeps in a draw, the mean evaluations of the target in an elliptical
move, and the number of components that have any point.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lrgs.jit.pointers import addresses_of
from pymc_lrgs.jit.records import Action, memory_of
from pymc_lrgs.mcmc.failures import MESSAGES
from pymc_lrgs.mcmc.moves.joint import Destination
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.allocations import count_occupied
from pymc_lrgs.mcmc.sweep import Sweep, advance, auxiliary_updates, sweep_updates
from pymc_lrgs.mcmc.updates import NoMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.assembly import Assembly

STATISTICS = {"sweeps": int, "slice_evaluations": float, "occupied_components": int}

Layout = dict[str, tuple[slice, tuple[int, ...]]]  # the columns and shape of each array in a draw


def split(draws: np.ndarray, layout: Layout, names: Collection[str]) -> Values:
    """Cut the named arrays out of draws, which may have any leading axes."""
    arrays = {}
    for name in names:
        columns, shape = layout[name]
        arrays[name] = draws[..., columns].reshape(draws.shape[:-1] + shape)
    return arrays


def _layout_of(arrays: Values) -> Layout:
    """Put these arrays end to end."""
    layout: Layout = {}
    start = 0
    for name, array in arrays.items():
        layout[name] = (slice(start, start + array.size), array.shape)
        start += array.size
    return layout


def joint_statistics(by_regression: list[dict[str, Any]]) -> dict[str, Any]:
    """Sum the regressions' occupied components, and take the maximum of each other statistic."""
    if len(by_regression) == 1:
        return by_regression[0]
    combined = {}
    for name in STATISTICS:
        stacked = np.array([statistics[name] for statistics in by_regression])
        if name == "occupied_components":
            combined[name] = stacked.sum(axis=0)
        else:
            combined[name] = stacked.max(axis=0, initial=0)
    return combined


class Chain(Assembly):
    """Gives each draw as a vector, in standard units. ``layout`` says what lies where.

    A draw has the free parameters, each elliptical move's position, the ``STATISTICS``, and
    whatever else the updates record. That includes arrays by point only if ``by_point``. With
    ``collapse``, the sweep has moves in which the true values are integrated out.

    `Assembly` provides ``state``, the parts' ``updates``, and ``values``, which maps each
    variable's name to the array that the kernels read and write. ``_units`` maps the name to
    (centre, scale), where standard value = (value in fit units - centre) / scale.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        collapse: bool = True,
        by_point: bool = False,
    ) -> None:
        super().__init__(problem, rng, collapse)
        self.moves = [move for updates in self.updates for move in updates.relation_moves()]
        self.moves = self.moves or [NoMove(self.state)]
        self.move = self.moves[0]  # the one that traced variables join
        # The moves that are not themselves a part's updates come last in their stage.
        further = [move for move in self.moves if move not in self.updates]
        updates = sweep_updates(self.state, self.updates + further)
        self.sweep = Sweep(updates=updates, per_draw=1, after_sweeps=[])
        self._set_up_record(by_point)
        self._advance = advance.bind(self.sweep)

    def _set_up_record(self, by_point: bool) -> None:
        """Tell the sweep what a draw holds, and what prepares that."""
        # The moves read their positions first. A population may then sort its components
        # without changing the labels, after which a position would be read wrongly.
        others = [updates for updates in self.updates if updates not in self.moves]
        prepare = [step for updates in (*self.moves, *others) for step in updates.before_record()]
        population = self.state.separate_population or self.state
        prepare.append(count_occupied.bind(population.allocations, population.components))

        recorded = {name: self.values[name] for name in self.problem.free}
        for k, move in enumerate(self.moves):
            recorded[f"position {k}"] = move.ellipse.position
        recorded["sweeps"] = self.sweep.view("per_draw")
        recorded["slice_evaluations"] = self.move.ellipse.view("evaluations_per_move")
        recorded["occupied_components"] = population.allocations.view("occupied")
        for updates in self.updates:
            views, steps = updates.recorded(by_point)
            recorded |= views
            prepare += steps

        self.layout = _layout_of(recorded)
        self.sweep.before_record = prepare
        self.sweep.recorded = np.concatenate([addresses_of(view) for view in recorded.values()])
        self.sweep.draws = np.zeros((1, len(self.sweep.recorded)))

    @property
    def columns(self) -> dict[str, slice]:
        """The columns of a draw that hold each array."""
        return {name: columns for name, (columns, _) in self.layout.items()}

    def shift_columns(self, by: int) -> None:
        """Add ``by`` to every column in ``layout``, as other chains' draws will come first."""
        for name, (columns, shape) in self.layout.items():
            self.layout[name] = slice(columns.start + by, columns.stop + by), shape

    def split(self, draws: np.ndarray, names: Collection[str]) -> Values:
        """Cut the named arrays out of this chain's draws."""
        return split(draws, self.layout, names)

    def destinations(self, name: str, outputs: slice) -> list[Destination]:
        """Say where the input ``name`` is to be written, or give [] if this chain does not have it.

        ``outputs`` says which outputs of the traced formula hold the input, in fit units. The
        result has the addresses to write to, and the centre and scale that convert to standard
        units. An input such as ``slope_fixed`` sets only the entries of ``slope`` that are not
        sampled.
        """
        variable = name.removesuffix("_fixed")
        views = self.values | self.move.inputs
        if variable not in views:
            return []
        view = views[variable]
        center, scale = self._units.get(variable, (0, 1))
        entries = np.s_[:] if name == variable else self.problem.setting(variable, "fixed")
        destination = Destination(
            np.arange(outputs.start, outputs.stop)[entries],
            addresses=addresses_of(view)[entries],
            center=np.broadcast_to(center, view.shape).astype(float).ravel()[entries],
            scale=np.broadcast_to(scale, view.shape).astype(float).ravel()[entries],
        )
        return [destination]

    def memory(self) -> list[np.ndarray]:
        """Return views of all that the next draws depend on."""
        views = memory_of([*self.sweep.updates, *self.sweep.before_record])
        return [*views, *self.values.values(), self.sweep.view("per_draw")]

    def step(self, count: int = 1) -> np.ndarray:
        """Make draws, with no tuning. The next call overwrites the array returned."""
        if count > len(self.sweep.draws):
            self.sweep.draws = np.zeros((count, len(self.sweep.recorded)))
        failure = self._advance(count)
        if failure:
            raise RuntimeError(MESSAGES[int(failure)])
        return self.sweep.draws[:count]

    def partial_sweeps(self, budget: float) -> list[Action]:
        """List any parts' sweeps of their own, each after a fresh draw of the labels."""
        actions: list[Action] = []
        for updates in self.updates:
            if own := updates.partial_sweeps(budget):
                actions += [*self._auxiliaries, *own]
        return actions

    def draw_auxiliaries(self) -> None:
        """Draw the labels and the other latent variables, as a sweep begins by doing."""
        for update in self._auxiliaries:
            update()

    @cached_property
    def _auxiliaries(self) -> list[Action]:
        return auxiliary_updates(self.updates)

    @cached_property
    def _log_prior_of_modes(self) -> list[Action]:
        return [term for updates in self.updates for term in updates.log_prior_of_modes()]

    def log_posterior_beyond_move(self) -> float:
        """Return what the first move's log target lacks of the log posterior that compares modes.

        That is the prior of the ``mode_parameters``. A line's target is also given the labels,
        which are to be summed out. A curve's has summed over them already.
        """
        log_density = sum(term() for term in self._log_prior_of_modes)
        if self.problem.relation.closed_form:
            log_density -= self.state.target.log_gain_from_labels(self.problem.has_clusters)
        return log_density

"""The records that all updates of a chain share, and how a feature adds updates to the sweep."""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.random import stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.density.true_values import new_moments
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.allocations import new_allocations, sort_by_label
from pymc_lrgs.mcmc.records.line import new_components, new_line
from pymc_lrgs.mcmc.records.points import EffectRows, lay_out_points
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec


class ChainState:
    """The shared records. ``collapse`` asks for moves with the true values integrated out."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        collapse: bool,
        whole: Spec,
        effects: EffectRows = EffectRows(),
    ) -> None:
        """``whole`` is the problem's spec, or the full one if that has only true covariates."""
        spec = problem.spec
        capacity = spec.table.n if problem.has_clusters else problem.n_components
        self.problem, self.collapse, self.rng = problem, collapse, stream(rng)
        mixture = problem.likelihood.error_mixture
        first = (
            spec.table if mixture.rows is spec.table else mixture.rows.of_points(mixture.first[:-1])
        )
        self.points = lay_out_points(first, problem.scaling, problem.flat, effects=effects)
        self.effect_rows = effects
        self.line = new_line(problem)
        self.components = new_components(capacity, spec.table.p)
        self.allocations = new_allocations(
            self.points, capacity, self.line.n_kinds, spec.table.limits.any(axis=1)
        )
        self.record = State(
            points=self.points,
            allocations=self.allocations,
            line=self.line,
            components=self.components,
        )
        self.moments = new_moments(self.points, capacity)
        self.plain = bool(self.points.plain)
        # Selection takes away the conjugate draws of the parts that its chance depends on.
        self.line_selected = spec.response_is_selected
        self.selected = spec.selection is not None
        self.population_selected = whole.population_is_selected
        # Along a covariate that is not given, components can hide beyond the cut. The line follows
        # them, and the labels slow them down.
        self.has_hidden_components = capacity > 1 and bool(whole.unconditioned)

    def is_free(self, name: str) -> bool:
        return name in self.problem.free

    def sort(self) -> list[Action]:
        """Return the update that sorts the points by label, unless they are used as they stand."""
        if self.allocations.blocks is self.points.blocks:
            return []
        return [sort_by_label.bind(self.allocations, self.points, self.components)]


class Feature:
    """A part of the model. From ``labels`` on, each method returns its updates for one stage."""

    work: float = 0.0  # roughly, the nanoseconds that it adds to a sweep

    def __init__(self, state: ChainState) -> None:
        self.state = state
        # Its parameters in standard units, by name, as views of what its kernels use.
        self.values: Values = {}

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Bring up to date what follows from ``values``, or from the rest of what was ``given``."""

    def labels(self) -> list[Action]:
        """Draw the labels, and sort the points by them."""
        return []

    def given_labels(self) -> list[Action]:
        """Draw with the true values still integrated out."""
        return []

    def given_true_values(self) -> list[Action]:
        """Make the conjugate draws, from the moments of the true values."""
        return []

    def collapsed_moves(self, likelihood: LogLikelihood) -> list[Action]:
        """Make slice moves, with the true values integrated out again."""
        return []

    def given_components(self) -> list[Action]:
        """Draw the hyperparameters, and whatever else must come last."""
        return []

    def before_record(self) -> list[Action]:
        """Prepare what is recorded, once for each draw, after its sweeps."""
        return []

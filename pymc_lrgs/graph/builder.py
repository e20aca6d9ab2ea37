"""The object through which the parts add one regression's variables to a PyMC model.

A part's ``add_to(builder)`` adds nothing at once. It registers steps with ``builder.at(stage,
step)``, and `build_regression` then runs the stages in order. So a step can rely on the work of
earlier stages, whichever part did it. A step returns the names of any new variables that are
inputs of the likelihood.

All names here lack the regression's prefix, such as "a::", which the builder supplies.

A variable's *parents* are the variables on which its distribution depends. They are given by name,
and looked up in ``builder.variables``. The likelihood's *inputs* are the parents of ``measured``.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_lrgs._compat import random_variable
from pymc_lrgs.graph.data_shapes import shape_as_built
from pymc_lrgs.graph.distributions.base import Distribution, ReadOnly, RegressionRV, parents_of
from pymc_lrgs.graph.distributions.measurements import AssignmentCheck, EditCheck
from pymc_lrgs.graph.starting import Start, estimate_start
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.graph.transforms.choice import transform_for
from pymc_lrgs.inputs.standardization import Standardization, choose_standardization
from pymc_lrgs.likelihood.algebra import Parameters, one_draw
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec

Step = Callable[["Builder"], tuple[str, ...] | None]


class Stage(Enum):
    """The stages of building a model.

    They run in the order listed, but for a straight line POPULATION comes after RECORD_PRIORS.
    """

    # These run before the model exists, so an error in them leaves an enclosing model as it was.
    ROBUST_FIT = auto()  # choose the builder's ``core``
    STANDARD_UNITS = auto()
    # These choose where the chains start.
    START = auto()
    ADJUST_START = auto()
    # These add variables.
    POPULATION = auto()
    RELATION = auto()
    SCATTER = auto()
    RECORD_PRIORS = auto()
    SCATTER_COMPONENTS = auto()  # any beyond the first
    RANDOM_EFFECTS = auto()
    SHARED_ERRORS = auto()
    LIMITS = auto()
    ERRORS = auto()
    # These add only deterministics.
    BEFORE_LIKELIHOOD = auto()
    AFTER_LIKELIHOOD = auto()


class Builder:
    """One regression, while it is being built."""

    model: pm.Model  # from the stage START on
    start: Start  # likewise

    def __init__(self, spec: Spec) -> None:
        self.spec = spec  # the relation completes it, by `update_relation`
        self._steps: dict[Stage, list[Step]] = defaultdict(list)

        # What the parts settle for each other.
        # The spec of the points that set the standard units and the default priors. That is all
        # of the points, unless a robust fit has set some aside.
        self.core = spec
        # The degree of the polynomial that stands in for a curve in that fit. None for a line.
        self.pilot_degree: int | None = None
        # If "intercept", "slope" or "scatter" is here, the relation or the scatter does not add
        # that variable, because another part stands in for it. For example, if every group has a
        # free intercept, "intercept" is only the mean of those intercepts.
        self.replaced: set[str] = set()
        self.conjugate = True  # whether the parameters added next may have conjugate draws

        # What has been added.
        self.variables: dict[str, Array] = {}
        self.unnamed: set[str] = set()  # the variables that the model does not know by that name
        self.labels: dict[str, Sequence[Any]] = {}  # along each dimension
        self.user_priors: list[str] = []  # the variables that have a distribution of the user's
        self.inputs_by_stage: dict[Stage, list[str]] = defaultdict(list)  # of the likelihood
        self.likelihood_inputs: tuple[str, ...] = ()  # all of them, from BEFORE_LIKELIHOOD on

        # What the distribution of the measurements will hold. `Measurements` describes each.
        self.records: Values = {}
        self.read_only: dict[str, ReadOnly] = {}
        self.other_starts: tuple[Values, ...] = ()
        self.edit_checks: list[EditCheck] = []
        self.assignment_checks: list[AssignmentCheck] = []

        # For the printed model: by a term of one part's equation, what another puts in its place.
        self.printed_terms: dict[str, str] = {}

        # What a result will say of the model.
        self.also_listed: list[str] = []  # parameters that the likelihood does not take by name
        self.per_point: tuple[str, ...] = ()  # the user's variables that depend on x_true

    def at(self, stage: Stage, step: Step) -> None:
        """Have ``step(builder)`` called at this stage."""
        self._steps[stage].append(step)

    def run(self, stages: Sequence[Stage]) -> None:
        """Call the steps of these stages in order, and keep the names that they return."""
        for stage in stages:
            for step in self._steps[stage]:
                self.inputs_by_stage[stage].extend(step(self) or ())

    @property
    def scaling(self) -> Standardization:
        return self.spec.scaling

    @property
    def prefix(self) -> str:
        return f"{self.model.prefix}::" if self.model.prefix else ""

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood. It may be asked for only after the stage RELATION."""
        return Likelihood(self.spec)

    @cached_property
    def likelihood_arguments(self) -> Parameters:
        """The likelihood's inputs, with a leading axis of one draw. For AFTER_LIKELIHOOD."""
        measured = pt.constant(self.spec.table.stated_values)
        return one_draw(parents_of(self.variables["measured"]) | {"measured": measured})

    def update_relation(self, **fields: Any) -> None:
        """Set fields of the relation that are known only once building has begun."""
        self.spec = replace(self.spec, relation=replace(self.spec.relation, **fields))

    def choose_standard_units(self) -> None:
        """Set ``scaling``, from the points of ``core`` and any centres and scales in the priors."""
        scaling = choose_standardization(self.core.table, self.spec.priors, self.spec.effects.once)
        self.update_relation(scaling=scaling)

    def start_at_least_squares(self, fixed: np.ndarray | None = None) -> None:
        """Set ``start``. ``fixed`` (m, 1 + p) has the fixed intercepts and slopes, and else NaN."""
        self.start = estimate_start(self.spec, fixed)

    @contextmanager
    def conjugate_only_if(self, condition: bool) -> Iterator[None]:
        """If the condition is false, give no conjugate draw to parameters added in this block."""
        before = self.conjugate
        self.conjugate = before and condition
        yield
        self.conjugate = before

    def dimension(self, name: str, labels: Sequence[Any]) -> None:
        # PyMC prefixes the names of variables, but not those of dimensions.
        self.labels[name] = labels
        self.model.add_coord(self.prefix + name, labels)

    def dims(self, names: Sequence[str] | None) -> tuple[str, ...] | None:
        """Give the model's names for these dimensions."""
        return None if names is None else tuple(self.prefix + name for name in names)

    def present(self, *names: str) -> tuple[str, ...]:
        """Filter the names, keeping each one that has been added as a variable."""
        return tuple(name for name in names if name in self.variables)

    def parameter(
        self,
        prior: type[Distribution],
        name: str,
        start: ArrayLike,
        transform_options: dict[str, Any] | None = None,
        **settings: Any,
    ) -> Array:
        """Add the random variable ``name``, whose dimensions and units are in ``spec.parameters``.

        ``start`` is its starting value in fit units, and sets its shape. ``settings`` are further
        fields of the ``prior``. ``transform_options`` go to its map to unconstrained coordinates.
        """
        parameter = self.spec.parameters[name]
        start = np.asarray(start)
        transform = transform_for(parameter, start.shape, self.scaling, **(transform_options or {}))
        if transform is not None:
            # A transform may depend on the prior's parents, as an intercept's does on the slope.
            transform.parents = settings.get("parents", ())
        dims = parameter.dims
        if parameter.of_population and self.scaling.once:
            # The covariates in ``once`` have one value for many points, and the population leaves
            # them out. The dimension "row_covariate" lists the other covariates.
            dims = tuple(dim.replace("covariate", "row_covariate") for dim in dims)
        settings.setdefault("conjugate", self.conjugate)
        return self.add(prior(name=name, dims=dims, start=start, transform=transform, **settings))

    def add(self, dist: Distribution, observed: np.ndarray | None = None) -> Array:
        """Add the random variable that has this distribution."""
        shapes = {name: shape_as_built(self.variables[name]) for name in dist.parents}
        dist = replace(dist, parameters=self.spec.parameters, parent_shapes=shapes)
        symbols = Symbols(self.model, self.prefix, self.variables, self.labels, self.printed_terms)
        dist = replace(dist, printed=tuple(dist.statements(symbols)))
        inputs = [self.variables[name] for name in dist.input_names]
        op = RegressionRV(
            dist,
            self.prefix,
            # With the exact Dirichlet process, even a plain ``pm.sample()`` uses the Gibbs sampler.
            gibbs_only=self.spec.population.has_clusters,
            name=dist.node_label,
            signature=_signature(inputs, dist.start),
            dtype=dist.dtype,
        )
        return self.random(
            dist.name,
            random_variable(op, *inputs),
            dist.dims,
            default_transform=dist.transform,
            # As a tensor, so that PyMC does not make a variable of each NaN.
            observed=None if observed is None else pt.constant(observed),
        )

    def random(self, name: str, rv: Array, dims: Sequence[str] | None, **options: Any) -> Array:
        """Add any random variable. ``options`` go to PyMC's ``register_rv``."""
        self.variables[name] = self.model.register_rv(rv, name, dims=self.dims(dims), **options)
        return self.variables[name]

    def derived(self, name: str, value: Array, dims: Sequence[str] | None = None) -> Array:
        """Add a deterministic. One of ``spec.parameters`` needs no ``dims``."""
        if name in self.spec.parameters:
            dims = self.spec.parameters[name].dims
        value = pt.as_tensor(value)
        self.variables[name] = pm.Deterministic(name, value, self.model, self.dims(dims))
        return self.variables[name]

    def unnamed_input(self, name: str, value: Array) -> None:
        """Let a tensor be a parent under this name, without adding it to the model."""
        self.variables[name] = value
        self.unnamed.add(name)

    def data(self, name: str, value: ArrayLike, dims: Sequence[str] | None = None) -> None:
        """Add a constant that both samplers read from the graph, so ``pm.do`` may change it."""
        self.variables[name] = pt.constant(np.asarray(value), name=self.prefix + name)
        self.model.register_data_var(self.variables[name], dims=self.dims(dims))

    def record(self, name: str, value: ArrayLike, dims: Sequence[str] | None = None) -> None:
        """Add a constant that only the result needs, and that may not be edited."""
        self.data(name, value, dims)
        self.records[name] = np.asarray(value)


def _signature(inputs: Sequence[Array], output: np.ndarray) -> str:
    """Write a gufunc signature, such as "(a0_0),()->(a2_0,a2_1)". No two axes share a name."""

    def axes(position: int, ndim: int) -> str:
        return "(" + ",".join(f"a{position}_{axis}" for axis in range(ndim)) + ")"

    input_axes = [axes(position, variable.ndim) for position, variable in enumerate(inputs)]
    return ",".join(input_axes) + "->" + axes(len(inputs), output.ndim)

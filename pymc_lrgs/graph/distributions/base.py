"""The one kind of random variable that the package adds to PyMC.

A `Distribution` states a density and a way to draw from it, in terms of its parents by name. A
`RegressionRV` is the PyTensor operation that puts one in a graph. The Gibbs sampler finds it there
again, after any edit of the model, with `distribution_of`.

An *edit* is a change made by ``pm.do``, ``pm.observe`` or ``pm.set_data``. A variable's *parents*
are the variables on which its density depends. Values are in fit units. A `Distribution` handles
one value at a time, and the operation repeats it over any batch axes (batches.py).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.op import RandomVariable

from pymc_lrgs.graph.data_shapes import Shape
from pymc_lrgs.graph.distributions.batches import (
    members,
    symbolic_members,
    vectorized,
    without_padding,
)
from pymc_lrgs.graph.edits import REBUILD, check_values
from pymc_lrgs.graph.statements import Statement, node_label, tex
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.graph.tensors import is_constant, is_known, op_of, value_of
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Parameter, Values


class ReadOnly(NamedTuple):
    """Describes a deterministic that the likelihood does not use. Editing it would do nothing."""

    source: str  # a parent of the likelihood from which it is computed
    subject: str  # what it reports on, for the message
    remedy: str  # what to do instead of editing it


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True, eq=False, kw_only=True)
class Distribution:
    """The distribution of one variable, given its parents by name. Each subclass is a dataclass."""

    label: ClassVar[str]  # shown in graphs of the model
    dtype: ClassVar[str] = "float64"

    name: str
    dims: tuple[str, ...]
    start: np.ndarray  # where chains begin; its shape is the variable's
    parents: tuple[str, ...] = ()
    transform: Any = None
    conjugate: bool = True  # the Gibbs sampler has a draw for it
    needs: str | None = None  # that draw is valid only while the variable so named keeps its prior
    parameters: Mapping[str, Parameter] = field(default_factory=dict)  # those of its `Spec`
    parent_shapes: Mapping[str, Shape] = field(default_factory=dict)  # when it was built
    # The constants and deterministics that a result must keep. They are further inputs of the
    # variable, so that PyMC does not prune them, and so that any edit of them can be seen.
    records: Values = field(default_factory=dict)
    read_only: dict[str, ReadOnly] = field(default_factory=dict)
    printed: tuple[Statement, ...] = ()  # its `statements`, which the builder puts here

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, kw_only=True)(cls)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the variable's inputs, in order."""
        return (*self.parents, *self.records, *self.read_only)

    @property
    def proper(self) -> bool:
        """Whether the density has a finite integral. If not, PyMC is refused a draw from it."""
        return True

    @property
    def node_label(self) -> str:
        """Its text in a graph of the model."""
        return node_label(self.label, self.printed)

    @property
    def summary(self) -> str:
        """Its statements on one line, without the variable's own name."""
        if len(self.printed) == 1:
            return self.printed[0].right_side
        return "; ".join(f"{s.subject}: {s.right_side}" for s in self.printed)

    def statements(self, symbols: Symbols) -> list[Statement]:
        """Write it for the printed model, with its settings in the variable's own units."""
        raise NotImplementedError

    def logp(self, value: Array, parents: Parameters) -> Array:
        """Give the graph of log p(value | parents), without the Jacobian of any transform."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        """Draw one value, in the shape of ``start``, given NumPy values of the parents."""
        raise NotImplementedError

    def starting_value(self, parents: Parameters) -> Array:
        """Give the value at which PyMC starts a chain, given the parents' starting values."""
        return self.start

    def check(self, variables: Parameters) -> None:
        """Refuse an impossible fixed value among ``variables``: this variable and its parents."""
        check_values(fixed_values(variables), self.parameters)


class RegressionRV(RandomVariable):
    """A random variable that keeps its `Distribution` through copies, ``pm.do`` and pickling."""

    __props__ = (*RandomVariable.__props__, "dist", "prefix", "gibbs_only")  # type: ignore[assignment]

    def __init__(self, dist: Distribution, prefix: str, gibbs_only: bool, **props: Any) -> None:
        self.dist = dist
        self.prefix = prefix  # begins the names of its regression's variables: "a::", or empty
        self.gibbs_only = gibbs_only  # NUTS cannot sample its regression
        # PyMC's own printing follows this with the inputs, in brackets.
        self._print_name = (f"{dist.summary} given ", tex(f"{dist.summary} given "))
        super().__init__(**props)

    def __str__(self) -> str:
        return f"lrgs_{self.dist.name}"

    def parents_among(self, inputs: Sequence[Array]) -> dict[str, Array]:
        """Name the parents, which are the first of its inputs."""
        return dict(zip(self.dist.parents, inputs, strict=False))

    @property
    def parent_ndims(self) -> list[int]:
        """Each parent's number of axes, without any batch axes."""
        return self.ndims_params[: len(self.dist.parents)]

    def check(self, value: Array, inputs: Sequence[Array]) -> None:
        """Refuse an edit of the model that is impossible, or that could not take effect."""
        inputs = list(map(without_padding, inputs, self.ndims_params))
        current = dict(zip(self.dist.input_names, inputs, strict=True))
        for name, described in reversed(self.dist.read_only.items()):
            # The deterministic is computed from its source, so its graph has every leaf of the
            # source's graph. If a leaf is missing, the deterministic was replaced.
            behind_source = set(graph_inputs([current[described.source]]))
            if not behind_source <= set(graph_inputs([current[name]])):
                raise ValueError(
                    f"{self.prefix}{name}: only reports on {described.subject}, so it cannot be "
                    f"edited. {described.remedy}"
                )
        for name, built in self.dist.records.items():
            record = current[name]
            intact = is_constant(record) and np.array_equal(value_of(record), built, equal_nan=True)
            if not intact:
                raise ValueError(
                    f"{self.prefix}{name}: only records how the model was built, so it cannot be "
                    f"edited. {REBUILD}"
                )
        variables = [value, *self.parents_among(inputs).values()]
        for one_value, *parents in symbolic_members(
            variables, [self.ndim_supp, *self.parent_ndims]
        ):
            self.dist.check({**self.parents_among(parents), self.dist.name: one_value})

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.dist.start.shape

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:  # type: ignore[override]
        """Draw values for PyMC's prior or posterior predictive. The last input is ``size``."""
        if not self.dist.proper:
            raise ValueError(
                f"Cannot draw {self.dist.name} from its prior, which is improper. Use the default "
                "Priors(), or give it a proper prior."
            )
        parents = [np.asarray(parent) for parent in self.parents_among(inputs).values()]
        batch, by_member = members(parents, self.parent_ndims, size=inputs[-1])
        draws = [self.dist.draw(rng, self.parents_among(member)) for member in by_member]
        return np.reshape(draws, (*batch, *self.dist.start.shape))


@_logprob.register(RegressionRV)
def _logp(op: RegressionRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Array:
    op.check(values[0], inputs)

    def logp(value: Array, *parents: Array) -> Array:
        return op.dist.logp(value, op.parents_among(parents))

    variables = [values[0], *op.parents_among(inputs).values()]
    return vectorized(logp, variables, [op.ndim_supp, *op.parent_ndims])


@_support_point.register(RegressionRV)
def _start(op: RegressionRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Array:
    def start(*parents: Array) -> Array:
        return op.dist.starting_value(op.parents_among(parents))

    value = vectorized(start, list(op.parents_among(inputs).values()), op.parent_ndims)
    return pt.broadcast_to(value, rv.shape) if op.batch_ndim(rv.owner) else value


def distribution_of(variable: Array) -> Any:
    """Give the `Distribution` of one of this package's random variables, or else None."""
    op = op_of(variable)
    return op.dist if isinstance(op, RegressionRV) else None


def inputs_of(rv: Array) -> list[Array]:
    """Give a random variable's inputs, without the generator and the size that come first."""
    return rv.owner.inputs[2:]


def parents_of(rv: Array) -> dict[str, Array]:
    return rv.owner.op.parents_among(inputs_of(rv))


def fixed_inputs(variables: Parameters) -> dict[str, Array]:
    """Keep the variables that are not random.

    ``scatter_cov`` may be made from a ``scatter`` and a ``scatter_corr``, and so be random even
    if one of the two is fixed. Whichever of the two is fixed is included too, under the name
    ``given_scatter`` or ``given_scatter_corr``.
    """
    candidates = dict(variables)
    if "scatter_cov" in variables:
        for ancestor in ancestors([variables["scatter_cov"]]):
            name = (ancestor.name or "").rpartition("::")[2]  # without any prefix
            if name in ("scatter", "scatter_corr"):
                candidates.setdefault(f"given_{name}", ancestor)
    return {name: variable for name, variable in candidates.items() if is_known(variable)}


def fixed_values(variables: Parameters) -> Values:
    """Evaluate the `fixed_inputs`."""
    return {name: value_of(variable) for name, variable in fixed_inputs(variables).items()}

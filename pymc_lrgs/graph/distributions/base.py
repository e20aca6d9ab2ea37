"""The one kind of random variable that the package adds to PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, dataclass_transform

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.op import RandomVariable

from pymc_lrgs.graph.edits import REBUILD, check_values
from pymc_lrgs.graph.tensors import is_constant, is_known, op_of, value_of
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values

_REPORTS_ON = {
    "curve": ("the curve", "Write the curve that you want with Curve(function)."),
    "group": ("the groups", "A known offset or spread is a SharedError(by=...)."),
}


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
    needs: str | None = None  # a variable whose prior that draw relies on
    # Constants that a result must keep. As further inputs they survive pruning, and show any edit.
    records: Values = field(default_factory=dict)
    # Likewise, for deterministics. Each is given with a parent that it reports on.
    derived_names: dict[str, str] = field(default_factory=dict)

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, kw_only=True)(cls)

    @property
    def proper(self) -> bool:
        return True

    def logp(self, value: Array, parents: Parameters) -> Array:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        raise NotImplementedError

    def starting_value(self, parents: Parameters) -> Array:
        return self.start

    def check(self, variables: Parameters) -> None:
        """Given its value and its parents, refuse any that is fixed at an impossible value."""
        check_values(fixed_values(variables))


class RegressionRV(RandomVariable):
    """A random variable that carries its `Distribution` through copies, ``pm.do`` and pickling."""

    __props__ = (*RandomVariable.__props__, "dist", "prefix", "gibbs_only")  # type: ignore[assignment]

    def __init__(self, dist: Distribution, prefix: str, gibbs_only: bool, **props: Any) -> None:
        """``prefix`` begins the names of its regression's variables, such as "a::", or is empty."""
        self.dist, self.prefix, self.gibbs_only = dist, prefix, gibbs_only
        self._print_name = (dist.label, rf"\operatorname{{{dist.label}}}")
        super().__init__(**props)

    def __str__(self) -> str:
        return f"lrgs_{self.dist.name}"

    def named(self, inputs: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(self.dist.parents, inputs, strict=False))

    def check(self, value: Array, inputs: Sequence[Array]) -> None:
        """Refuse an edit that cannot take effect."""
        dist, named = self.dist, self.named(inputs)
        for (name, parent), now in zip(
            reversed(dist.derived_names.items()), inputs[::-1], strict=False
        ):
            if not set(graph_inputs([named[parent]])) <= set(graph_inputs([now])):
                subject, remedy = _REPORTS_ON[parent.partition("_")[0]]
                raise ValueError(
                    f"{self.prefix}{name}: only reports on {subject}, so it cannot be edited. "
                    + remedy
                )
        for (name, built), now in zip(dist.records.items(), inputs[len(named) :], strict=False):
            if not (is_constant(now) and np.array_equal(value_of(now), built, equal_nan=True)):
                raise ValueError(
                    f"{self.prefix}{name}: only records how the model was built, so it cannot be "
                    f"edited. {REBUILD}"
                )
        dist.check({**named, dist.name: value})

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.dist.start.shape

    def rng_fn(self, rng: np.random.Generator, *args: Any) -> np.ndarray:  # type: ignore[override]
        if not self.dist.proper:
            raise ValueError(
                f"Cannot draw {self.dist.name} from its prior, which is improper. Use the default "
                "Priors(), or give it a proper prior."
            )
        return self.dist.draw(rng, self.named(args))


def fixed_inputs(variables: Parameters) -> dict[str, Array]:
    """Select those that are not random, and any such scatter or correlation in ``scatter_cov``."""
    found = dict(variables)
    for part in ancestors([found["scatter_cov"]] if "scatter_cov" in found else []):
        if (name := (part.name or "").rpartition("::")[2]) in ("scatter", "scatter_corr"):
            found.setdefault(f"given_{name}", part)
    return {name: variable for name, variable in found.items() if is_known(variable)}


def fixed_values(variables: Parameters) -> Values:
    return {name: value_of(variable) for name, variable in fixed_inputs(variables).items()}


@_logprob.register(RegressionRV)
def _logp(op: RegressionRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Array:
    op.check(values[0], inputs)
    return pt.as_tensor(op.dist.logp(values[0], op.named(inputs)))


@_support_point.register(RegressionRV)
def _start(op: RegressionRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Array:
    return pt.as_tensor(op.dist.starting_value(op.named(inputs)))


def distribution_of(variable: Array) -> Any:
    """Give the `Distribution` of one of this package's random variables, or else None."""
    return op.dist if isinstance(op := op_of(variable), RegressionRV) else None


def parents_of(rv: Array) -> dict[str, Array]:
    return rv.owner.op.named(rv.owner.inputs[2:])

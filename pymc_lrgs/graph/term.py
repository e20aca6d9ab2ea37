"""The one kind of random variable that the package adds to PyMC."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from .._compat import random_variable
from ..data.units import Units
from ..parameters import PARAMETERS
from .algebra import Tensor
from .transforms import transform_for


@dataclass(frozen=True, eq=False, kw_only=True)
class Law:
    """The distribution of one model variable, given its parents by name."""

    label: ClassVar[str]  # shown in graphs of the model
    dtype: ClassVar[str] = "float64"
    needs: ClassVar[str | None] = None  # a variable whose prior its Gibbs draw relies on

    name: str
    dims: tuple[str, ...]
    start: np.ndarray  # where chains begin; its shape is the variable's
    parents: tuple[str, ...] = ()
    transform: Any = None
    conjugate: bool = True  # the Gibbs sampler has a draw for it

    @property
    def proper(self) -> bool:
        return True

    def logp(self, value: Tensor, parents: dict[str, Tensor]) -> Tensor:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, parents: dict[str, np.ndarray]) -> np.ndarray:
        raise NotImplementedError

    def starting_value(self, parents: dict[str, Tensor]) -> Tensor:
        return self.start


class Term(RandomVariable):
    """Carrying its law in the graph lets it survive cloning, ``pm.do`` and pickling."""

    __props__ = (*RandomVariable.__props__, "law", "gibbs_only")  # type: ignore[assignment]

    def __init__(self, law: Law, gibbs_only: bool, **props: Any) -> None:
        self.law, self.gibbs_only = law, gibbs_only
        self._print_name = (law.label, rf"\operatorname{{{law.label}}}")
        super().__init__(**props)

    def __str__(self) -> str:
        return f"lrgs_{self.law.name}"

    def named(self, parents: Iterable[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.law.parents, parents, strict=True))

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.law.start.shape

    def rng_fn(self, rng: np.random.Generator, *args: Any) -> np.ndarray:  # type: ignore[override]
        if not self.law.proper:
            raise ValueError(
                f"Cannot draw {self.law.name} from its prior, which is improper. Use the default "
                "Priors(), or give it a proper prior."
            )
        return self.law.draw(rng, self.named(args[:-1]))


@_logprob.register(Term)
def _term_logp(op: Term, values: Any, rng: Any, size: Any, *parents: Any, **_: Any) -> Tensor:
    return pt.as_tensor(op.law.logp(values[0], op.named(parents)))


@_support_point.register(Term)
def _term_start(op: Term, rv: Any, rng: Any, size: Any, *parents: Any) -> Tensor:
    return pt.as_tensor(op.law.starting_value(op.named(parents)))


def law_of(variable: Tensor) -> Any:
    op = getattr(variable.owner, "op", None)
    return op.law if isinstance(op, Term) else None


def parents_of(term: Tensor) -> dict[str, Tensor]:
    return term.owner.op.named(term.owner.inputs[2:])


def value_of(variable: Tensor) -> np.ndarray:
    """Of a variable that depends on nothing random."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return variable.eval(mode="FAST_COMPILE")


class Builder:
    """Adds variables to a model."""

    def __init__(self, model: pm.Model, units: Units, gibbs_only: bool) -> None:
        self.model, self.units, self.gibbs_only = model, units, gibbs_only

    def parameter(
        self,
        kind: type[Law],
        name: str,
        start: ArrayLike,
        shaping: dict[str, Any] | None = None,
        **settings: Any,
    ) -> Tensor:
        """Add one of ``PARAMETERS``, which gives its dimensions and its transform."""
        parameter, start = PARAMETERS[name], np.asarray(start)
        transform = transform_for(parameter, start.shape, self.units, **(shaping or {}))
        return self.term(
            kind(name=name, dims=parameter.dims, start=start, transform=transform, **settings)
        )

    def present(self, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in self.model.named_vars)

    def term(self, law: Law, observed: np.ndarray | None = None) -> Tensor:
        parents = [self.model[name] for name in law.parents]
        cores = [
            "(" + ",".join(f"a{i}_{axis}" for axis in range(variable.ndim)) + ")"
            for i, variable in enumerate([*parents, law.start])
        ]
        signature = ",".join(cores[:-1]) + "->" + cores[-1]
        op = Term(law, self.gibbs_only, name=law.label, signature=signature, dtype=law.dtype)
        return self.model.register_rv(
            random_variable(op, *parents),
            law.name,
            dims=law.dims,
            default_transform=law.transform,
            # As a tensor, so that PyMC does not make a variable of each NaN.
            observed=None if observed is None else pt.constant(observed),
        )

    def data(self, name: str, value: ArrayLike, dims: tuple[str, ...] | None = None) -> None:
        self.model.register_data_var(pt.constant(np.asarray(value), name=name), dims=dims)

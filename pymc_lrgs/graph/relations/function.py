"""A function of the user's, kept as a graph that can be applied at any covariates."""

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from ...likelihood.algebra import Parents, Tensor
from ..builder import Builder
from ..priors.user import check_in_model
from ..tensors import static_shape


class UserCurve:
    """It may be called only once, since it creates parameters. Those become ``inputs``."""

    def __init__(self, build: Builder, function: Callable[[Any], Any], m: int) -> None:
        model, self.m, self.p = build.model.root, m, build.scaling.p
        self._x = pt.tensor("x_true", dtype="float64", shape=(None, self.p))
        mean = pt.as_tensor(function(self._x))
        if self._x in ancestors([*model.basic_RVs, *model.deterministics, *model.potentials]):
            raise ValueError(
                "relation: a variable that the Curve's function creates depends on x_true. Return "
                "the mean without naming it."
            )
        check_in_model(build, [mean], "relation: the Curve")
        rvs = set(model.basic_RVs)
        leaves = [v for v in ancestors([mean], rvs) if v in rvs or isinstance(v, SharedVariable)]
        self.inputs = {f"curve_input_{i}": leaf.type() for i, leaf in enumerate(leaves)}
        build.variables.update(zip(self.inputs, leaves, strict=True))
        self._mean = graph_replace(mean, dict(zip(leaves, self.inputs.values(), strict=True)))
        self._check_shape(leaves)

    def _check_shape(self, leaves: list[Tensor]) -> None:
        trial = [
            leaf.get_value()
            if isinstance(leaf, SharedVariable)
            else np.ones(static_shape(leaf), leaf.dtype)
            for leaf in leaves
        ]
        for k in (3, 7):
            try:
                with np.errstate(all="ignore"):
                    shape: Any = self._compiled(np.ones((k, self.p)), *trial).shape
            except (ValueError, AssertionError, IndexError) as error:
                shape = f"an error ({str(error).splitlines()[0]})"
            if shape not in ((k, self.m), (k,) * (self.m == 1)) or not shape:
                raise ValueError(
                    f"relation: for x_true of shape ({k}, {self.p}), the Curve's function gives "
                    f"{shape}, not shape ({k}, {self.m}). It must take any number of rows, so pass "
                    "what differs by point as one more covariate."
                )

    @cached_property
    def _compiled(self) -> Callable[..., np.ndarray]:
        inputs = [self._x, *self.inputs.values()]
        options = {
            "mode": "FAST_COMPILE",
            "on_unused_input": "ignore",
            "allow_input_downcast": True,
        }
        return pytensor.function(inputs, self._mean, **options)

    def __call__(self, x: Tensor, given: Parents, xp: ModuleType) -> Tensor:
        """From (..., p) to (..., m)."""
        rows, values = x.reshape((-1, self.p)), [given[name] for name in self.inputs]
        if xp is np:
            return self._compiled(rows, *values).reshape((*x.shape[:-1], self.m))
        changes = zip([self._x, *self.inputs.values()], [pt.as_tensor(rows), *values], strict=True)
        mean = graph_replace(self._mean, dict(changes), strict=False)
        return mean.reshape((*static_shape(pt.as_tensor(x))[:-1], self.m))

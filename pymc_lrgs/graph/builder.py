"""Add one regression's variables and dimensions to a PyMC model, under its prefix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from .._compat import random_variable
from ..data.standardization import Standardization
from ..matrices import Array
from ..parameters import PARAMETERS, Values
from .distributions.base import Distribution, RegressionRV
from .distributions.transforms import transform_for


class Builder:
    """Its methods take names without the prefix."""

    def __init__(self, model: pm.Model, scaling: Standardization, gibbs_only: bool) -> None:
        self.model, self.scaling, self.gibbs_only = model, scaling, gibbs_only
        self.prefix = f"{model.prefix}::" if model.prefix else ""
        self.variables: dict[str, Array] = {}  # with those inputs that the model does not name
        self.labels: dict[str, Sequence[Any]] = {}
        self.records: Values = {}
        self.conjugate = True  # whether the Gibbs sampler may take the parameters added next
        self.own_priors: list[str] = []  # variables that have a distribution of the user's

    def dimension(self, name: str, labels: Sequence[Any]) -> None:
        # PyMC prefixes variables, but all parts of a model share their dimensions.
        self.labels[name] = labels
        self.model.add_coord(self.prefix + name, labels)

    def dims(self, names: Sequence[str] | None) -> tuple[str, ...] | None:
        return None if names is None else tuple(self.prefix + name for name in names)

    def present(self, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in self.variables)

    def parameter(
        self,
        kind: type[Distribution],
        name: str,
        start: ArrayLike,
        shaping: dict[str, Any] | None = None,
        **settings: Any,
    ) -> Array:
        """Add one of ``PARAMETERS``, which gives its dimensions and its transform."""
        parameter, start = PARAMETERS[name], np.asarray(start)
        transform = transform_for(parameter, start.shape, self.scaling, **(shaping or {}))
        settings.setdefault("conjugate", self.conjugate)
        if transform is not None:
            transform.parents = settings.get("parents", ())
        return self.add(
            kind(name=name, dims=parameter.dims, start=start, transform=transform, **settings)
        )

    def add(self, dist: Distribution, observed: np.ndarray | None = None) -> Array:
        inputs = [self.variables[name] for name in (*dist.parents, *dist.records, *dist.followers)]
        cores = [
            "(" + ",".join(f"a{i}_{axis}" for axis in range(variable.ndim)) + ")"
            for i, variable in enumerate([*inputs, dist.start])
        ]
        signature = ",".join(cores[:-1]) + "->" + cores[-1]
        op = RegressionRV(
            dist,
            self.prefix,
            self.gibbs_only,
            name=dist.label,
            signature=signature,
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
        self.variables[name] = self.model.register_rv(rv, name, dims=self.dims(dims), **options)
        return self.variables[name]

    def derived(self, name: str, value: Array, dims: Sequence[str] | None = None) -> Array:
        dims = self.dims(PARAMETERS[name].dims if name in PARAMETERS else dims)
        self.variables[name] = pm.Deterministic(name, pt.as_tensor(value), self.model, dims)
        return self.variables[name]

    def data(self, name: str, value: ArrayLike, dims: Sequence[str] | None = None) -> None:
        """A constant that both samplers read from the graph, so that ``pm.do`` may change it."""
        self.variables[name] = pt.constant(np.asarray(value), name=self.prefix + name)
        self.model.register_data_var(self.variables[name], dims=self.dims(dims))

    def record(self, name: str, value: ArrayLike, dims: Sequence[str] | None = None) -> None:
        """A constant that is there for the result alone."""
        self.data(name, value, dims)
        self.records[name] = np.asarray(value)

"""Add one regression's variables and dimensions to a PyMC model, under its prefix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_lrgs._compat import random_variable
from pymc_lrgs.graph.distributions.base import Distribution, RegressionRV
from pymc_lrgs.graph.distributions.transforms import transform_for
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import PARAMETERS, Values


class Builder:
    """Keeps one regression's variables and dimensions. Its methods take names with no prefix."""

    def __init__(self, model: pm.Model, scaling: Standardization, gibbs_only: bool) -> None:
        self.model, self.scaling, self.gibbs_only = model, scaling, gibbs_only
        self.prefix = f"{model.prefix}::" if model.prefix else ""
        self.variables: dict[str, Array] = {}  # also holds inputs that have no name in the model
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
        """Give those of the names that have been added as variables."""
        return tuple(name for name in names if name in self.variables)

    def parameter(
        self,
        prior: type[Distribution],
        name: str,
        start: ArrayLike,
        transform_options: dict[str, Any] | None = None,
        **settings: Any,
    ) -> Array:
        """Add one of ``PARAMETERS``, which gives its dimensions and its transform."""
        parameter, start = PARAMETERS[name], np.asarray(start)
        transform = transform_for(parameter, start.shape, self.scaling, **(transform_options or {}))
        settings.setdefault("conjugate", self.conjugate)
        if transform is not None:
            transform.parents = settings.get("parents", ())
        dims = parameter.dims
        if parameter.of_population and self.scaling.once:
            dims = tuple(dim.replace("covariate", "row_covariate") for dim in dims)
        dist = prior(name=name, dims=dims, start=start, transform=transform, **settings)
        return self.add(dist)

    def add(self, dist: Distribution, observed: np.ndarray | None = None) -> Array:
        """Add the random variable that has this distribution."""
        names = (*dist.parents, *dist.records, *dist.derived_names)
        inputs = [self.variables[name] for name in names]
        # No axis broadcasts, so each has a name of its own in the signature.
        *parents, output = [
            "(" + ",".join(f"a{i}_{axis}" for axis in range(variable.ndim)) + ")"
            for i, variable in enumerate([*inputs, dist.start])
        ]
        props = {"signature": f"{','.join(parents)}->{output}", "dtype": dist.dtype}
        op = RegressionRV(dist, self.prefix, self.gibbs_only, name=dist.label, **props)
        # As a tensor, so that PyMC does not make a variable of each NaN.
        obs = None if observed is None else pt.constant(observed)
        rv = random_variable(op, *inputs)
        return self.random(dist.name, rv, dist.dims, default_transform=dist.transform, observed=obs)

    def random(self, name: str, rv: Array, dims: Sequence[str] | None, **options: Any) -> Array:
        self.variables[name] = self.model.register_rv(rv, name, dims=self.dims(dims), **options)
        return self.variables[name]

    def derived(self, name: str, value: Array, dims: Sequence[str] | None = None) -> Array:
        dims = self.dims(PARAMETERS[name].dims if name in PARAMETERS else dims)
        self.variables[name] = pm.Deterministic(name, pt.as_tensor(value), self.model, dims)
        return self.variables[name]

    def data(self, name: str, value: ArrayLike, dims: Sequence[str] | None = None) -> None:
        """Add a constant that both samplers read from the graph, so ``pm.do`` may change it."""
        self.variables[name] = pt.constant(np.asarray(value), name=self.prefix + name)
        self.model.register_data_var(self.variables[name], dims=self.dims(dims))

    def record(self, name: str, value: ArrayLike, dims: Sequence[str] | None = None) -> None:
        """Add a constant that only the result needs, and that may not be edited."""
        self.data(name, value, dims)
        self.records[name] = np.asarray(value)

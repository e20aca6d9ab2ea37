"""Translate between a PyMC model's variables and a chain's parameters."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..graph.conjugacy import Reading
from ..graph.term import value_of
from ..kernels.problem import Problem, loose_covariates
from ..parameters import PARAMETERS, Values


class Bridge:
    """Holds no reference to the model, so it pickles cheaply."""

    def __init__(self, model: pm.Model, reading: Reading) -> None:
        likelihood, sample = reading.likelihood, reading.sample
        assert likelihood is not None and sample is not None
        self.laws = {name: reading.laws[name] for name in PARAMETERS if name in reading.taken}
        self.value_names = {n: model.rvs_to_values[reading.taken[n]].name for n in self.laws}
        self.problem = Problem(
            sample=sample,
            units=likelihood.units,
            population=likelihood.sampler,
            n_components=likelihood.n_components,
            outliers="outlier_scale" in likelihood.parents,
            free=tuple(self.laws),
            priors={name: vars(law) for name, law in reading.laws.items()},
            loose=loose_covariates(sample),
        )
        self.modes = likelihood.modes
        others = {name: v for name, v in reading.inputs.items() if name not in reading.taken}
        expressions = model.replace_rvs_by_values(list(others.values())) if others else []
        self.fixed: Values = {}
        self.varying: dict[str, Any] = {}  # expressions of other steps' variables
        for name, expression in zip(others, expressions, strict=True):
            if set(model.value_vars).isdisjoint(ancestors([expression])):
                self.fixed[name] = value_of(expression)
            else:
                self.varying[name] = expression

    @property
    def numbers_per_draw(self) -> int:
        """In a trace, which also has an unconstrained copy of each."""
        sizes = sum(law.start.size for law in self.laws.values())
        return 2 * sizes + self.problem.outliers * self.problem.sample.n

    def unconstrain(self, standard: Values) -> Values:
        """From a chain's values, with any leading axes, to those of a PyMC point."""
        laws = {name: self.laws[name] for name in standard}
        return {
            name: standard[name].astype(law.dtype)
            if law.transform is None
            else law.transform.from_standard(standard[name], np)
            for name, law in laws.items()
        }

    def in_user_units(self, standard: Values) -> Values:
        """From a chain's values to all parameters, with the same leading axes if they are free."""
        values, units = dict(self.fixed), self.problem.units
        for name, law in self.laws.items():
            center, scale = PARAMETERS[name].frame(units)
            values[name] = (center + scale * standard[name]).astype(law.dtype, copy=False)
        if "intercept" in self.laws and "slope" in values:
            values["intercept"] -= (values["slope"] * units.x_center).sum(axis=-1)
        return values

    def constrain(self, unconstrained: Values, others: Values) -> Values:
        """From the values of a PyMC point to all parameters, in the user's units."""
        values = dict(others)
        for name in sorted(unconstrained, key="intercept".__eq__):
            law = self.laws[name]
            if law.transform is None:
                values[name] = unconstrained[name].astype(law.dtype)
            else:
                slope = [values["slope"]] if "slope" in law.parents else []
                values[name] = law.transform.constrain(unconstrained[name], np, *slope)
        return values

    def starting_values(self) -> Values:
        values = {**self.fixed, **{name: law.start for name, law in self.laws.items()}}
        return {**values, **{name: self._start(name, values) for name in self.laws}}

    def at_their_start(self, values: Values) -> list[str]:
        """The variables that ``initvals`` left alone."""
        starts = {name: self._start(name, values) for name in self.laws}
        return [
            name
            for name, start in starts.items()
            if np.allclose(values[name], start, rtol=0, atol=1e-9 * abs(start).max())
        ]

    def _start(self, name: str, values: Values) -> np.ndarray:
        law = self.laws[name]
        return law.starting_value({parent: values[parent] for parent in law.parents})

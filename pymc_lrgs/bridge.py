"""Translate between a PyMC model's variables and a chain's state."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from .graph.conjugacy import Reading
from .graph.term import value_of
from .kernels.problem import BLOCKS, Problem, population_with

Values = dict[str, np.ndarray]


def _coefficient_prior(laws: dict[str, Any], m: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Mean and precision of each response's (intercept, slopes) in turn."""
    a = np.tile([True] + [False] * p, m)
    mean, precision = np.zeros(len(a)), np.zeros((len(a), len(a)))
    if slope := laws.get("slope"):
        mean[~a], precision[np.ix_(~a, ~a)] = slope.mean, slope.precision
    if intercept := laws.get("intercept"):
        mean[a] = intercept.mean + intercept.coupling @ mean[~a]
        deviation = np.zeros((m, len(a)))
        deviation[:, a], deviation[:, ~a] = np.eye(m), -intercept.coupling
        precision += deviation.T @ intercept.precision @ deviation
    return mean, precision


def _priors(reading: Reading, m: int, p: int, n_components: int) -> dict[str, Any]:
    laws = reading.laws

    def setting(field: str, *names: str, default: Any = 0.0) -> Any:
        found = [getattr(laws[name], field) for name in names if hasattr(laws.get(name), field)]
        return found[0] if found else default

    covariances = (("scatter_cov",), ("base_cov", "population_cov"))
    mean, precision = _coefficient_prior({name: laws[name] for name in reading.taken}, m, p)
    top = setting(
        "precision", "hyper_mean", "base_mean", "population_mean", default=np.ones((1, 1))
    )
    return {
        "coefficient_mean": mean,
        "coefficient_precision": precision,
        "scatter_prior_scale": np.array(setting("scale", "scatter_cov", default=np.zeros((m, m)))),
        "prior_dof": np.array([setting("dof", *names) for names in covariances]),
        "half_t_scale": np.array([setting("half_t_scale", *names) for names in covariances]),
        "top_precision": top[0, 0],
        "scale_rate": setting("rate", "hyper_scale"),
        "floor": setting("floor", "population_cov"),
        "weight_prior": setting(
            "concentration", "population_weight", default=np.ones(n_components)
        ),
        "means_linked": "population_mean" in laws or "x_true" in laws,
        "spread_linked": "hyper_cov" in laws,
        "concentration_shape": setting("shape", "concentration"),
        "concentration_rate": setting("rate", "concentration"),
    }


class Bridge:
    """Holds no reference to the model, so it pickles cheaply."""

    def __init__(self, model: pm.Model, reading: Reading) -> None:
        likelihood, sample = reading.likelihood, reading.sample
        assert likelihood is not None and sample is not None
        self.laws = {name: reading.laws[name] for name in BLOCKS if name in reading.taken}
        self.shapes = {
            name: law.start.shape if law.transform is None else law.transform.shape
            for name, law in self.laws.items()
        }
        self.value_names = {n: model.rvs_to_values[reading.taken[n]].name for n in self.laws}
        self.problem = Problem(
            sample=sample,
            units=likelihood.units,
            population=population_with(likelihood.parents),
            n_components=likelihood.n_components,
            outliers="outlier_scale" in likelihood.parents,
            free={name: int(np.prod(shape)) for name, shape in self.shapes.items()},
            priors=_priors(reading, sample.m, sample.p, likelihood.n_components),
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

    def split(self, rows: np.ndarray) -> Values:
        """Each taken variable's unconstrained values, from rows with any leading axes."""
        values = {}
        for name, columns in self.problem.columns.items():
            block = rows[..., columns].reshape(rows.shape[:-1] + self.shapes[name])
            transform = self.laws[name].transform
            values[name] = block if transform is None else transform.from_kernel(block)
        return values

    def constrain(self, unconstrained: Values, others: Values) -> Values:
        """All parameters in the user's units."""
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

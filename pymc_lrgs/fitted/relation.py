"""The fitted relation at any covariates, whatever kind it is. All is in the units of the fit."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_random
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.fit import Fit, thinned
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.tensors import is_known, unwrap, value_of
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.effects.group_effects import Departures
from pymc_lrgs.parts.scatter.density import scatter_of

NEEDS_MODEL = "a result does not hold the function given in relation=. Pass its model as model="


class FittedRelation:
    """A relation with its draws. Covariates are (k, p), or else (draw, k, p)."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.relation, self.values = fit, fit.relation, fit.relation_draws()
        if not fit.relation.built_in:
            fit.require("response")
            measured = _in_model(fit, "measured")
            self.relation = distribution_of(measured).likelihood.relation
            if type(self.relation) is not type(fit.relation):
                raise ValueError("model: has no Curve. Pass the model that was sampled.")
            inputs = {n: v for n, v in parents_of(measured).items() if n.startswith("curve_input")}
            self.values |= {name: _draws_of(fit, variable) for name, variable in inputs.items()}

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        """Give the mean responses (draw, k, m), for at most so many draws."""
        values = thinned(self.values, most)
        mean = self.relation.mean(x if x.ndim == 3 else x[None], values)
        return np.broadcast_to(mean, (len(values["scatter_cov"]), *mean.shape[1:]))

    def scatter(self, x: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """Give the median scatter (k, m), which is that of the core if there are outliers.

        ``own`` (draw, 1, m) is one group's factor on it, for evenly spaced draws.
        """
        values = thinned(self.values, 200 if own is None else len(own))
        scatter = scatter_of(values["scatter_cov"], self.fit.spec.table.m)[:, None]
        scatter = scatter if own is None else scatter * own
        factor = self.relation.scatter_factor(x[None], values)
        return np.median(scatter * (np.ones((len(x), 1)) if factor is None else factor), axis=0)

    def draw(self, rng: np.random.Generator, x: np.ndarray, own: Departures) -> np.ndarray:
        """Draw true responses (draw, k, m), about relations that depart so from the mean one."""
        return self.relation.draw_responses(rng, x, self.values, own)


def _in_model(fit: Fit, name: str) -> Array:
    full = fit.prefix + name
    if not isinstance(fit.model, pm.Model) or full not in fit.model.root.named_vars:
        raise ValueError(f"model: has no {full}. Pass the model that was sampled.")
    return fit.model.root[full]


def _draws_of(fit: Fit, variable: Array) -> np.ndarray:
    """Give the draws of an input of the user's function. A constant or observed one is repeated."""
    model = pm.modelcontext(fit.model).root
    if variable in model.observed_RVs:
        variable = model.rvs_to_values[variable]
    if is_known(variable):
        return np.broadcast_to(value := value_of(variable), (fit.n_draws, *value.shape))
    return fit.draws_in_model(variable.name or unwrap(variable).name)


class FittedFunction(FittedRelation):
    """A bare function, which gives a distribution. Its "mean" is PyMC's support point of that."""

    def __init__(self, fit: Fit) -> None:
        fit.require("covariate", "response", "point")
        self.fit, self.relation = fit, fit.relation
        y, x = _in_model(fit, "y_true"), _in_model(fit, "x_true")
        rvs = set(pm.modelcontext(fit.model).root.basic_RVs)
        leaves = [v for v in ancestors(y.owner.inputs, rvs) if v in rvs and v is not x]
        self._inputs = [variable.type() for variable in (x, *leaves)]
        replacements = dict(zip((x, *leaves), self._inputs, strict=True))
        self._dist = graph_replace(y, replacements, strict=False)
        self._centre = self._compiled([], support_point(self._dist))
        self.values = {f"input_{i}": _draws_of(fit, leaf) for i, leaf in enumerate(leaves)}

    def _each_draw(self, most: int | None) -> list[list[np.ndarray]]:
        index = evenly(self.fit.n_draws, most or self.fit.n_draws)
        return [[array[i] for array in self.values.values()] for i in index]

    def _compiled(self, more: list[Array], output: Array, seed: int | None = None) -> Callable:
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "random_seed": seed}
        return compile_random([*self._inputs, *more], output, **options)

    def _at(self, function: Callable, x: np.ndarray, most: int | None) -> np.ndarray:
        """Evaluate a compiled function at x, in blocks of the n rows that it was built for."""
        n, draws, k = self.fit.spec.table.n, self._each_draw(most), x.shape[-2]
        padded = np.broadcast_to(x, (len(draws), *x.shape[-2:]))[:, np.arange(-(-k // n) * n) % k]
        blocks = zip(padded.reshape(len(draws), -1, n, x.shape[-1]), draws, strict=True)
        y = [function(block, *draw) for of_draw, draw in blocks for block in of_draw]
        return np.reshape(y, (len(draws), -1, self.fit.spec.table.m))[:, :k]

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        return self._at(self._centre, x, most)

    def scatter(self, x: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        noise = self._at(self._compiled([], self._dist, 0), x, 1000) - self.means(x, 1000)
        return np.quantile(abs(noise), ONE_SIGMA[1] - ONE_SIGMA[0], axis=0)

    def draw(self, rng: np.random.Generator, x: np.ndarray, own: Departures) -> np.ndarray:
        return self._at(self._compiled([], self._dist, int(rng.integers(2**30))), x, None)

    def quantiles(self, most: int) -> np.ndarray | None:
        """Give the distribution's CDF at the true responses (draw, n, m), if PyMC knows it."""
        value, index = self._dist.type(), evenly(self.fit.n_draws, most)
        try:
            function = self._compiled([value], pm.logcdf(self._dist, value, warn_rvs=False))
        except NotImplementedError:
            return None
        x, y = (self.fit.draws_of(name)[index] for name in ("x_true", "y_true"))
        rows = zip(x, self._each_draw(most), y, strict=True)
        log_cdf = [function(x_true, *draw, y_true) for x_true, draw, y_true in rows]
        return np.exp(log_cdf).reshape(len(index), self.fit.spec.table.n, -1)


def fitted_relation(fit: Fit) -> FittedRelation:
    if fit.needs_model:
        raise ValueError(f"idata: {NEEDS_MODEL}.")
    return FittedFunction(fit) if fit.bare_function else FittedRelation(fit)

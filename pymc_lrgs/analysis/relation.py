"""The fitted relation at any covariates, whatever kind it is. All is in the units of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_random
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from ..data.dataset import evenly
from ..diagnostics import ONE_SIGMA
from ..graph.distributions.base import distribution_of, parents_of
from ..graph.tensors import is_known, unwrap, value_of
from ..likelihood.relations.curve import CurveForm
from ..likelihood.simulate import draw_scatter
from ..parameters import CURVE, Values
from .fit import Fit, each_draw

NEEDS_MODEL = "a result does not hold the function given in relation=. Pass its model as model="


class Relation:
    """A line. Covariates ``x`` are (k, p), or (draw, k, p) with one set for each draw."""

    form: CurveForm | None = None

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.values: Values = self._read(fit)

    def _read(self, fit: Fit) -> Values:
        return fit.line() | fit.others("outlier")

    def _thinned(self, most: int | None) -> Values:
        index = evenly(self.fit.count, most or self.fit.count)
        return {name: array[index] for name, array in self.values.items()}

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        """(draw, k, m), of at most so many draws."""
        values = self._thinned(most)
        return values["intercept"][:, None] + x @ values["slope"].swapaxes(1, 2)

    def _widening(self, x: np.ndarray, draw: Values) -> np.ndarray | None:
        return self.form.widening(x, draw) if self.form and self.form.trend else None

    def spreads(self, x: np.ndarray) -> np.ndarray:
        """(k, m): the median scatter, of the core if there are outliers."""
        found = []
        for draw in each_draw(self.values, 200):
            widening = self._widening(x, draw)
            factor = np.ones((len(x), 1)) if widening is None else widening
            found.append(np.sqrt(np.diag(draw["scatter_cov"])) * factor)
        return np.median(found, axis=0)

    def draw(self, rng: np.random.Generator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means, and true responses about them."""
        mean = self.means(x)
        pairs = zip(each_draw(self.values), x, strict=True)
        noise = [
            draw_scatter(rng, draw, mean.shape[1:], self._widening(own, draw))
            for draw, own in pairs
        ]
        return mean, mean + np.array(noise)


def _in_model(fit: Fit, name: str) -> Any:
    full = fit.found.prefix + name
    if not isinstance(fit.model, pm.Model) or full not in fit.model.root.named_vars:
        raise ValueError(f"model: has no {full}. Pass the model that was sampled.")
    return fit.model.root[full]


def _draws_of(fit: Fit, variable: Any) -> np.ndarray:
    if variable in fit.model.root.observed_RVs:
        variable = fit.model.root.rvs_to_values[variable]
    if is_known(variable):
        return np.broadcast_to(value := value_of(variable), (fit.count, *value.shape))
    return fit.draws_in_model(variable.name or unwrap(variable).name)


class Curved(Relation):
    def _read(self, fit: Fit) -> Values:
        fit.require("covariate")
        assert fit.curve is not None
        self.form = fit.curve
        values = fit.others(*CURVE, "outlier") | {"scatter_cov": fit.scatter_cov()}
        if fit.curve.built_in:
            return values
        fit.require("response")
        measured = _in_model(fit, "measured")
        if (
            function := getattr(getattr(distribution_of(measured), "form", None), "function", None)
        ) is None:
            raise ValueError("model: has no Curve. Pass the model that was sampled.")
        self.form, parents = replace(fit.curve, function=function), parents_of(measured)
        return values | {name: _draws_of(fit, parents[name]) for name in function.inputs}

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        form, values = self.form, self._thinned(most)
        assert form is not None
        if form.built_in:
            return form.mean(x, {name: array[:, None] for name, array in values.items()})
        draws = each_draw(values)
        places = np.broadcast_to(x, (len(draws), *x.shape[-2:]))
        return np.array([form.mean(own, draw) for own, draw in zip(places, draws, strict=True)])


class Explicit(Relation):
    """A bare function. Its "mean" is the centre that PyMC gives its distribution."""

    def _read(self, fit: Fit) -> Values:
        fit.require("covariate", "response", "point")
        y, x = _in_model(fit, "y_true"), _in_model(fit, "x_true")
        rvs = set(fit.model.root.basic_RVs)
        leaves = [v for v in ancestors(y.owner.inputs, rvs) if v in rvs and v is not x]
        self._inputs = [variable.type() for variable in (x, *leaves)]
        self._dist = graph_replace(
            y, dict(zip((x, *leaves), self._inputs, strict=True)), strict=False
        )
        self._centre = self._compiled([], support_point(self._dist))
        values = {f"input_{i}": _draws_of(fit, leaf) for i, leaf in enumerate(leaves)}
        return values | {"number": np.arange(fit.count)}

    def _compiled(self, more: list[Any], output: Any, seed: Any = None) -> Any:
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "random_seed": seed}
        return compile_random([*self._inputs, *more], output, **options)

    def _at(self, function: Any, x: np.ndarray, values: Values) -> np.ndarray:
        """The function was built for the n fitted rows, so it takes that many at a time."""
        n, draws, k = self.fit.dataset.n, each_draw(values), x.shape[-2]
        places = np.broadcast_to(x, (len(draws), *x.shape[-2:]))[:, np.arange(-(-k // n) * n) % k]
        found = [
            [function(part, *list(draw.values())[:-1]) for part in own.reshape(-1, n, x.shape[-1])]
            for own, draw in zip(places, draws, strict=True)
        ]
        return np.reshape(found, (len(draws), -1, self.fit.dataset.m))[:, :k]

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        return self._at(self._centre, x, self._thinned(most))

    def spreads(self, x: np.ndarray) -> np.ndarray:
        drawn = self._at(self._compiled([], self._dist, 0), x, self._thinned(1000))
        noise = drawn - self.means(x, 1000)
        return np.quantile(abs(noise), ONE_SIGMA[1] - ONE_SIGMA[0], axis=0)

    def draw(self, rng: np.random.Generator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawing = self._compiled([], self._dist, int(rng.integers(2**30)))
        return self.means(x), self._at(drawing, x, self.values)

    def quantiles(self, most: int) -> np.ndarray | None:
        """(draw, n, m): of the true responses in their distribution, if it has a known one."""
        value, index = self._dist.type(), evenly(self.fit.count, most)
        try:
            function = self._compiled([value], pm.logcdf(self._dist, value, warn_rvs=False))
        except NotImplementedError:
            return None
        x, y = (self.fit.draws_of(name)[index] for name in ("x_true", "y_true"))
        rows = zip(x, each_draw(self._thinned(most)), y, strict=True)
        found = [function(own, *list(draw.values())[:-1], truth) for own, draw, truth in rows]
        return np.exp(found).reshape(len(index), self.fit.dataset.n, -1)


def relation_of(fit: Fit) -> Relation:
    if fit.needs_model:
        raise ValueError(f"idata: {NEEDS_MODEL}.")
    return (Explicit if fit.explicit else Curved if fit.curve else Relation)(fit)

"""The fitted relation at any covariates, whatever kind it is.

Covariates are (k, p), or else (draw, k, p). All values are in the units of the fit.

There are k values of x. The relation is of one of three kinds:

- Built in, such as a line. The result holds all that is needed.
- A ``Curve``: the user's function gives the mean response. The function is taken from the user's
  PyMC model, and the variables that it uses are named ``curve_input...``.
- The user's function gives the whole distribution of the true responses. That is `FittedFunction`.

The argument ``most`` limits the number of posterior draws, which are then evenly spaced.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_random
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.spatial import KDTree

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.fit import Fit, sized_batches, thinned
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.tensors import is_known, unwrap, value_of
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values

NEEDS_MODEL = "a result does not hold the function given in relation=. Pass its model as model="

# The scatter is only drawn in figures, and 200 draws give its median well enough for that.
_DRAWS_FOR_SCATTER = 200
# A scatter that is simulated needs more, since each draw gives one residual at each x.
_DRAWS_FOR_SIMULATED_SCATTER = 1000
# PyMC draws its own seeds from below this.
_SEED_BOUND = 2**30


class FittedRelation:
    """A relation, with the posterior draws of its parameters as ``values``.

    Its ``spec`` is the fit's, but also holds any function of a ``Curve``.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.spec = fit.spec
        self.values = fit.relation_draws()
        self.inputs: Values = {}  # those of the values that a Curve's function takes
        if not fit.relation.built_in:
            self._take_curve_from_model()

    @property
    def relation(self) -> Relation:
        return self.spec.relation

    def _take_curve_from_model(self) -> None:
        """Take the user's function, which a result does not hold, and the draws of its inputs."""
        fit = self.fit
        fit.require("response")
        measured = _in_model(fit, "measured")
        curve = distribution_of(measured).likelihood.spec.relation
        if type(curve) is not type(fit.relation):
            raise ValueError("model: has no Curve. Pass the model that was sampled.")
        self.spec = replace(fit.spec, relation=curve)
        for name, variable in parents_of(measured).items():
            if name.startswith("curve_input"):
                self.inputs[name] = _draws_of_input(fit, variable)
        self.values |= self.inputs

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        """Give the mean responses (draw, k, m) at x."""
        values = thinned(self.values, most)
        n_draws = len(values["scatter_cov"])
        means = np.empty((n_draws, x.shape[-2], self.fit.table.m))
        for draws, batch in sized_batches(values, means[0].size):
            means[draws] = self.relation.mean(x[draws] if x.ndim == 3 else x[None], batch)
        return means

    def within_domain(self, draw_x: Callable[[], np.ndarray]) -> np.ndarray:
        """Give the (draw, k, p) covariates of ``draw_x``, given that the mean is defined there."""
        return self.relation.within_domain(draw_x, self.values)

    def means_at_points(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        """Give `means` at the (n, p) estimates of the points' covariates, with no NaN.

        An error may put such an estimate outside the domain of a user's function. The point then
        takes the mean of the nearest point that is inside.
        """
        means = self.means(x, most)
        standard_x = self.spec.scaling.standard_x(x)
        for of_draw in means:
            is_outside = np.isnan(of_draw).any(axis=1)
            if is_outside.any() and not is_outside.all():
                _, nearest = KDTree(standard_x[~is_outside]).query(standard_x[is_outside])
                of_draw[is_outside] = of_draw[~is_outside][nearest]
        return means

    def scatter(self, x: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """Give the posterior median (k, m) of the standard deviation of the scatter's core.

        A ``factor`` (draw, 1, m) multiplies the standard deviation in each draw, before the median
        is taken. The factor must belong to ``len(factor)`` evenly spaced posterior draws.
        """
        values = thinned(self.values, _DRAWS_FOR_SCATTER if factor is None else len(factor))
        variances = np.diagonal(values["scatter_cov"], axis1=1, axis2=2)
        at_centre = np.sqrt(variances)[:, None]  # (draw, 1, m)
        if factor is not None:
            at_centre = at_centre * factor
        change_with_x = self.relation.scatter_factor(x[None], values)
        if change_with_x is None:
            change_with_x = np.ones((len(x), 1))
        return np.median(at_centre * change_with_x, axis=0)

    def draw(self, rng: np.random.Generator, x: np.ndarray, additions: Additions) -> np.ndarray:
        """Draw true responses (draw, k, m), with the random effects in ``additions``."""
        y = np.empty((*x.shape[:2], self.fit.table.m))
        for draws, batch in sized_batches(self.values, y[0].size):
            added = additions.of_draws(draws)
            y[draws] = self.relation.draw(rng, self.spec, x[draws], batch, added)
        return y


class FittedFunction(FittedRelation):
    """A function of the user's that returns the distribution of the true responses.

    That distribution is cut out of the model's graph, as a function of the true covariates and of
    the random variables that it depends on. Its "mean" is PyMC's support point.
    """

    def __init__(self, fit: Fit) -> None:
        fit.require("covariate", "response", "point")
        self.fit = fit
        self.spec = fit.spec
        y_true = _in_model(fit, "y_true")
        x_true = _in_model(fit, "x_true")
        random_variables = set(pm.modelcontext(fit.model).root.basic_RVs)
        parents = [
            variable
            for variable in ancestors(y_true.owner.inputs, blockers=random_variables)
            if variable in random_variables and variable is not x_true
        ]
        placeholders = {variable: variable.type() for variable in (x_true, *parents)}
        self._inputs = list(placeholders.values())
        self._distribution = graph_replace(y_true, placeholders, strict=False)
        self._centre = self._compiled(support_point(self._distribution))
        self.values = {
            f"input_{i}": _draws_of_input(fit, parent) for i, parent in enumerate(parents)
        }

    def _compiled(
        self, output: Array, further_inputs: Sequence[Array] = (), seed: int | None = None
    ) -> Callable:
        """Compile a function of (n, p) covariates, then the parents, then any further inputs."""
        return compile_random(
            [*self._inputs, *further_inputs],
            output,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            random_seed=seed,
        )

    def _parents_by_draw(self, most: int | None) -> list[list[np.ndarray]]:
        """List the values of the parents in each of at most so many draws."""
        kept = evenly(self.fit.n_draws, most or self.fit.n_draws)
        return [[draws[i] for draws in self.values.values()] for i in kept]

    def _evaluate(self, function: Callable, x: np.ndarray, most: int | None) -> np.ndarray:
        """Evaluate a compiled function at k values of x, and give (draw, k, m).

        The graph was built for the n points of the table. So x is repeated up to a multiple of n
        values, which are then passed n at a time.
        """
        n = self.fit.table.n
        k, p = x.shape[-2:]
        parents_by_draw = self._parents_by_draw(most)
        n_draws = len(parents_by_draw)
        n_calls = int(np.ceil(k / n))
        repeated = np.arange(n_calls * n) % k
        x = np.broadcast_to(x, (n_draws, k, p))[:, repeated].reshape(n_draws, n_calls, n, p)
        y = [
            function(x[i, call], *parents)
            for i, parents in enumerate(parents_by_draw)
            for call in range(n_calls)
        ]
        return np.reshape(y, (n_draws, -1, self.fit.table.m))[:, :k]

    def means(self, x: np.ndarray, most: int | None = None) -> np.ndarray:
        """Give the distribution's support point (draw, k, m) at x. A normal's is its mean."""
        return self._evaluate(self._centre, x, most)

    def scatter(self, x: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """Give the (k, m) distance from the mean within which 68% of simulated responses fall."""
        simulate = self._compiled(self._distribution, seed=0)
        simulated = self._evaluate(simulate, x, _DRAWS_FOR_SIMULATED_SCATTER)
        distance = abs(simulated - self.means(x, _DRAWS_FOR_SIMULATED_SCATTER))
        low, high = ONE_SIGMA
        return np.quantile(distance, high - low, axis=0)

    def draw(self, rng: np.random.Generator, x: np.ndarray, additions: Additions) -> np.ndarray:
        """Simulate true responses (draw, k, m) at x. This kind of relation has no ``additions``."""
        simulate = self._compiled(self._distribution, seed=int(rng.integers(_SEED_BOUND)))
        return self._evaluate(simulate, x, most=None)

    def quantiles(self, most: int) -> np.ndarray | None:
        """Give the distribution's CDF at the true responses (draw, n, m), if PyMC knows it."""
        fit = self.fit
        value = self._distribution.type()
        try:
            graph = pm.logcdf(self._distribution, value, warn_rvs=False)
            log_cdf = self._compiled(graph, further_inputs=[value])
        except NotImplementedError:
            return None
        kept = evenly(fit.n_draws, most)
        x_true = fit.draws_of("x_true")[kept]
        y_true = fit.draws_of("y_true")[kept]
        logs = [
            log_cdf(x_true[i], *parents, y_true[i])
            for i, parents in enumerate(self._parents_by_draw(most))
        ]
        return np.exp(logs).reshape(len(kept), fit.table.n, -1)


def fitted_relation(fit: Fit) -> FittedRelation:
    """Give a fit's relation with its draws. A function of the user's needs the fit's model."""
    if fit.needs_model:
        raise ValueError(f"idata: {NEEDS_MODEL}.")
    return FittedFunction(fit) if fit.samples_true_responses else FittedRelation(fit)


def _in_model(fit: Fit, name: str) -> Array:
    """Find one of this regression's variables in the user's model."""
    full_name = fit.prefix + name
    if not isinstance(fit.model, pm.Model) or full_name not in fit.model.root.named_vars:
        raise ValueError(f"model: has no {full_name}. Pass the model that was sampled.")
    return fit.model.root[full_name]


def _draws_of_input(fit: Fit, variable: Array) -> np.ndarray:
    """Give the draws of an input of the user's function. A constant or observed one is repeated."""
    model = pm.modelcontext(fit.model).root
    if variable in model.observed_RVs:
        variable = model.rvs_to_values[variable]
    if is_known(variable):
        value = value_of(variable)
        return np.broadcast_to(value, (fit.n_draws, *value.shape))
    return fit.draws_in_model(variable.name or unwrap(variable).name)

"""The priors of the scatter and the coefficients, and their conjugate draws."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import cholesky, draw_normal, invert, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Integers, Matrix, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.failures import SCATTER_COLLAPSED
from pymc_lrgs.mcmc.moves.covariance import (
    WORST_CONDITIONING,
    CovariancePrior,
    covariance_prior,
    draw_covariance,
)
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Line
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import Values

# Chains start with lines that are about this many scatters apart. It is a convention.
START_SHIFT = 0.3


class LinePrior(Record):
    """The coefficients are flattened: each response's intercept and slopes in turn."""

    free: Integers  # the indices of those that are sampled
    mean: Vector
    precision: Matrix
    scatter: CovariancePrior


class Workspace(Record):
    precision: Matrix  # the free coefficients', which may be too large for the stack


@kernel
def draw_scatter(
    rng: Writes[Stream], line: Writes[Line], prior: LinePrior, moments: Moments, n: int
) -> int:
    """Draw Sigma ~ InverseWishart(E'E + scale, n + dof), for residuals E (Mantz 2016, 3.1.4)."""
    m, skip = line.m, 1 + line.p
    outer = stack_matrix(m, m)
    for i in range(m):
        for j in range(i + 1):
            outer[i, j] = moments.line[skip + i, skip + j]
    usable = draw_covariance(rng, line.scatter, prior.scatter, outer, n, m)
    return 0 if usable or prior.scatter.proper else SCATTER_COLLAPSED


@kernel
def draw_coefficients(
    rng: Writes[Stream],
    line: Writes[Line],
    work: Writes[Workspace],
    prior: LinePrior,
    moments: Moments,
) -> None:
    """Draw their change, because the moments are those of the current residuals E.

        change ~ N(inverse(Q) (vec(X'E inverse(Sigma)) + P (mean - b)), inverse(Q))
        Q = inverse(Sigma) (x) X'X + P

    for design X and prior precision P (Mantz 2016, section 3.1.3).
    """
    m, width, free, count = line.m, 1 + line.p, prior.free, len(prior.free)
    coefficients, sums = flat(line.coefficients), moments.line
    scatter_precision, change = stack_matrix(m, m), stack_vector(count)
    # With no scatter the true values pin the line, and the elliptical move alone can shift it.
    if not cholesky(line.scatter, scatter_precision, m) > WORST_CONDITIONING:
        return
    invert(line.scatter, scatter_precision, m)
    for a in range(count):
        r, i = free[a] // width, free[a] % width
        own, gradient = prior.precision[free[a]], 0.0
        for t in range(m):
            gradient += scatter_precision[r, t] * sums[width + t, i]
        for b in range(m * width):
            gradient += own[b] * (prior.mean[b] - coefficients[b])
        change[a] = gradient
        for b in range(a + 1):
            t, j = free[b] // width, free[b] % width
            work.precision[a, b] = (
                scatter_precision[r, t] * sums[max(i, j), min(i, j)] + own[free[b]]
            )
    draw_normal(rng, work.precision, change, count)
    for a in range(count):
        coefficients[free[a]] += change[a]


def _normal_prior(
    problem: Problem, name: str, given: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a prior's mean and precision, taking its hierarchical entries from ``given``."""
    own = problem.priors[name]
    if f"{name}_prior_mean" not in given:
        return own["mean"], own["precision"]
    center, scale = problem.spec.parameters[name].center_and_scale(problem.scaling)
    mean = ((given[f"{name}_prior_mean"] - center) / scale).ravel()
    precision = (scale / given[f"{name}_prior_sd"]).ravel() ** 2 * own["hierarchical"]
    return np.where(own["hierarchical"], mean, own["mean"]), own["precision"] + np.diag(precision)


def _coefficients_prior(
    problem: Problem, given: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and precision of the joint normal prior of intercepts and slopes."""
    m, p = problem.spec.table.m, problem.spec.table.p
    slopes = np.array(([False] + [True] * p) * m, bool)
    mean, precision = np.zeros(len(slopes)), np.zeros((len(slopes),) * 2)
    if "slope" in problem.free:
        mean[slopes], precision[np.ix_(slopes, slopes)] = _normal_prior(problem, "slope", given)
    if "intercept" in problem.free:
        level, weight = _normal_prior(problem, "intercept", given)
        coupling = problem.priors["intercept"]["coupling"]
        mean[~slopes] = level + coupling @ mean[slopes]
        deviation = np.zeros((m, len(slopes)))
        deviation[:, ~slopes], deviation[:, slopes] = np.eye(m), -coupling
        precision += deviation.T @ weight @ deviation
    return mean, precision


def _line_prior(problem: Problem) -> LinePrior:
    m, p = problem.spec.table.m, problem.spec.table.p
    is_free = np.zeros((m, 1 + p), bool)
    for name, part in (("intercept", is_free[:, 0]), ("slope", is_free[:, 1:])):
        if name in problem.free:
            part[...] = ~problem.priors[name]["fixed"].reshape(part.shape)
    mean, precision = _coefficients_prior(problem, {})
    scatter = covariance_prior(problem, "scatter_cov", m)
    return LinePrior(free=np.flatnonzero(is_free), mean=mean, precision=precision, scatter=scatter)


class RegressionUpdates(Updates):
    order = Order.RELATION
    relation_parameters = ("intercept", "slope", "scatter_cov")

    def __init__(self, state: ChainState, problem: Problem) -> None:
        """``problem`` is the state's, with any covariates that are measured once."""
        super().__init__(state)
        self.problem, self.line = problem, state.whole_line
        self.prior, coefficients = _line_prior(problem), self.line.coefficients
        self.values.update(intercept=coefficients[:, 0], slope=coefficients[:, 1:])
        self.values["scatter_cov"] = state.line.scatter
        self._constant = self.prior.mean.copy(), self.prior.precision.copy()

    def log_constant_prior(self) -> float:
        """Return the coefficients' log prior, leaving out the hierarchical entries."""
        deviation = self.line.coefficients.ravel() - self._constant[0]
        return -float(deviation @ self._constant[1] @ deviation) / 2

    def translate(self, given: Values) -> Values:
        """Take the intercept to where the chain has it, which is usually the data's centre."""
        if not self.line.m:
            return given
        scaling = self.problem.scaling
        slope = given.get("slope", 0 * scaling.slope_scale)
        pivot = scaling.x_center - self.line.offset * scaling.x_scale
        return given | {"intercept": given.get("intercept", 0.0) + slope @ pivot}

    def disperse(self, names: Collection[str]) -> None:
        line, values, rng = self.line, self.values, self.state.generator
        noise = START_SHIFT * np.sqrt(np.diag(line.scatter))
        free = np.zeros(line.coefficients.shape)
        free.flat[self.prior.free] = 1.0
        if "intercept" in names:
            values["intercept"] += free[:, 0] * noise * rng.normal(size=len(noise))
        if "slope" in names and ("intercept" in names or "intercept" not in self.problem.free):
            reach = free[:, 1:] * noise[:, None] / np.hypot(1.0, line.offset)
            values["slope"] += reach * rng.normal(size=values["slope"].shape)

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        self.load_hyperparameters(given)

    def load_hyperparameters(self, given: Mapping[str, np.ndarray]) -> None:
        if "slope_prior_mean" in given or "intercept_prior_mean" in given:
            found = _coefficients_prior(self.problem, given)
            self.prior.mean[:], self.prior.precision[:] = found

    def given_true_values(self) -> list[Action]:
        s, prior, updates = self.state, self.prior, list[Action]()
        if prior.scatter.is_free and not s.target.depends_on(Depends.SCATTER):
            updates.append(draw_scatter.bind(s.rng, s.line, prior, s.moments, s.points.n))
        if len(prior.free) and not s.target.depends_on(Depends.COEFFICIENTS):
            work = Workspace(precision=np.zeros((len(prior.free),) * 2))
            updates.append(draw_coefficients.bind(s.rng, s.line, work, prior, s.moments))
        return updates

"""The conjugate draws of a line and of its scatter, given the true values.

X is the (n, 1 + p) design matrix, of ones and the true covariates. E is the (n, m) residuals of the
true responses about the present line, each row of which is N(0, Sigma). `Moments` holds X'X, E'X
and E'E. The coefficients b have the prior N(b_0, P^-1): see ``prior``.
"""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import cholesky, draw_normal, invert, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Writes, flat
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.failures import SCATTER_COLLAPSED
from pymc_lrgs.mcmc.moves.covariance import WORST_CONDITIONING, draw_covariance
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Line
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.kernels.coefficient_move import START_SHIFT
from pymc_lrgs.parts.relations.kernels.line.prior import (
    LinePrior,
    line_prior,
    prior_of_coefficients,
)


class Workspace(Record):
    precision: Matrix  # Q of the free coefficients, which may be too large for the stack


@kernel
def draw_scatter(
    rng: Writes[Stream], line: Writes[Line], prior: LinePrior, moments: Moments, n: int
) -> int:
    """Draw Sigma from its full conditional (Mantz 2016, section 3.1.4).

        Sigma | E ~ InverseWishart(E'E + S, n + dof)

    S and dof are the prior's. Under an improper prior, a singular draw is reported as a failure.
    """
    m = line.m
    width = 1 + line.p  # of X, whose rows come first in the moments
    residual_products = stack_matrix(m, m)  # E'E
    for r in range(m):
        for t in range(r + 1):
            residual_products[r, t] = moments.line[width + r, width + t]
    is_usable = draw_covariance(rng, line.scatter, prior.scatter, residual_products, n, m)
    if is_usable or prior.scatter.proper:
        return 0
    return SCATTER_COLLAPSED


@kernel
def draw_coefficients(
    rng: Writes[Stream],
    line: Writes[Line],
    work: Writes[Workspace],
    prior: LinePrior,
    moments: Moments,
) -> None:
    """Draw the free coefficients from their full conditional (Mantz 2016, section 3.1.3).

    The moments are about the present b, so it is the change in b that is drawn:

        change ~ N(Q^-1 g, Q^-1)
        g = vec(X'E Sigma^-1) + P (b_0 - b)
        Q = kron(Sigma^-1, X'X) + P

    To condition on the fixed coefficients is to drop their entries from g and Q.
    """
    m = line.m
    width = 1 + line.p
    free = prior.free
    n_free = len(free)
    coefficients = flat(line.coefficients)
    products = moments.line
    scatter_precision = stack_matrix(m, m)
    change = stack_vector(n_free)  # holds g, until the draw replaces it

    # With no scatter the true values pin the line, and the elliptical move alone can shift it.
    conditioning = cholesky(line.scatter, scatter_precision, m)
    if not conditioning > WORST_CONDITIONING:
        return
    invert(line.scatter, scatter_precision, m)

    # r and t are responses, and i and j are columns of X.
    for a in range(n_free):
        r = free[a] // width
        i = free[a] % width
        prior_precision = prior.precision[free[a]]
        gradient = 0.0
        for t in range(m):
            gradient += scatter_precision[r, t] * products[width + t, i]
        for c in range(m * width):
            gradient += prior_precision[c] * (prior.mean[c] - coefficients[c])
        change[a] = gradient
        for c in range(a + 1):
            t = free[c] // width
            j = free[c] % width
            from_data = scatter_precision[r, t] * products[max(i, j), min(i, j)]
            work.precision[a, c] = from_data + prior_precision[free[c]]
    draw_normal(rng, work.precision, change, n_free)
    for a in range(n_free):
        coefficients[free[a]] += change[a]


class ConjugateUpdates(Updates):
    """Holds the line's parameters, and makes whichever of the two draws the target allows."""

    order = Order.RELATION
    relation_parameters = ("intercept", "slope", "scatter_cov")

    def __init__(self, state: ChainState, problem: Problem) -> None:
        """``problem`` is the state's, with any covariates that are measured once."""
        super().__init__(state)
        self.problem = problem
        self.line = state.whole_line
        self.prior = line_prior(problem)
        self.values["intercept"] = self.line.coefficients[:, 0]
        self.values["slope"] = self.line.coefficients[:, 1:]
        self.values["scatter_cov"] = state.line.scatter
        self._constant_mean = self.prior.mean.copy()
        self._constant_precision = self.prior.precision.copy()

    def given_true_values(self) -> list[Action]:
        state = self.state
        prior = self.prior
        n_free = len(prior.free)
        draws: list[Action] = []
        if prior.scatter.is_free and not state.target.depends_on(Depends.SCATTER):
            n = state.points.n
            draws.append(draw_scatter.bind(state.rng, state.line, prior, state.moments, n))
        if n_free and not state.target.depends_on(Depends.COEFFICIENTS):
            work = Workspace(precision=np.zeros((n_free, n_free)))
            draws.append(draw_coefficients.bind(state.rng, state.line, work, prior, state.moments))
        return draws

    def log_constant_prior(self) -> float:
        """Give -(b - b_0)' P (b - b_0) / 2, without the entries that have a hyperprior."""
        deviation = self.line.coefficients.ravel() - self._constant_mean
        return -float(deviation @ self._constant_precision @ deviation) / 2

    def translate(self, given: Values) -> Values:
        """Take the intercept from x = 0 to where the chain has it, usually the data's centre."""
        if not self.line.m:
            return given
        scaling = self.problem.scaling
        slope = given.get("slope", np.zeros_like(scaling.slope_scale))
        pivot = scaling.x_center - self.line.offset * scaling.x_scale
        return given | {"intercept": given.get("intercept", 0.0) + slope @ pivot}

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        self.load_hyperparameters(given)

    def load_hyperparameters(self, given: Mapping[str, np.ndarray]) -> None:
        if "slope_prior_mean" in given or "intercept_prior_mean" in given:
            mean, precision = prior_of_coefficients(self.problem, given)
            self.prior.mean[:] = mean
            self.prior.precision[:] = precision

    def disperse(self, names: Collection[str]) -> None:
        """Shift each free coefficient, so as to move the line by about START_SHIFT scatters."""
        line = self.line
        rng = self.state.generator
        is_free = np.zeros(line.coefficients.shape, bool)
        is_free.flat[self.prior.free] = True
        shift = START_SHIFT * np.sqrt(np.diag(line.scatter))
        shift_sd = np.where(is_free, shift[:, None], 0.0)  # (m, 1 + p)
        if "intercept" in names:
            self.values["intercept"] += shift_sd[:, 0] * rng.normal(size=line.m)
        keeps_free_intercept = "intercept" in self.problem.free and "intercept" not in names
        if "slope" in names and not keeps_free_intercept:
            typical_x = np.hypot(1.0, line.offset)  # the root mean square of a column of X
            slope_sd = shift_sd[:, 1:] / typical_x
            self.values["slope"] += slope_sd * rng.normal(size=slope_sd.shape)

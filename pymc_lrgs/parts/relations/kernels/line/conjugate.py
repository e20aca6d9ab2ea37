"""The conjugate draws of a line and of its scatter, given the true values, in standard units.

    X        a column of ones, the true covariates plus ``line.offset``, and any products of two
    E        (n, m): the true responses less the present line. Each row is N(0, Sigma)
    b        the coefficients: each response's intercept, slopes and interactions in turn
    b_0, P   the mean and precision of b's normal prior

``line.offset`` is usually zero, so that the chain's intercept is the line's value at the data's
centre. If an intercept is fixed, the offset is x_center / x_scale, so that the chain's intercept is
the value at x = 0 in fit units.

``moments.line`` is the lower triangle of [X E]'[X E], whose blocks are X'X, E'X and E'E. A point
whose scatter is c Sigma has had its rows of X and E divided by sqrt(c).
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
from pymc_lrgs.mcmc.records.line import Line, count_coefficients
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.kernels.coefficient_move import START_SHIFT
from pymc_lrgs.parts.relations.kernels.coefficient_prior import (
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

    S and dof are the prior's scale matrix and degrees of freedom. The half-t prior is a mixture of
    inverse-Wisharts over S, so for that prior `draw_covariance` first draws S given Sigma.

    A numerically singular draw leaves Sigma as it was. Under an improper prior, such a draw means
    that the scatter is collapsing to zero, so a failure code is returned to stop the chain.
    Otherwise the result is zero.
    """
    m = line.m
    width = count_coefficients(line)  # of X, whose rows come first in the moments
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
        g = vec(X'E Sigma^-1) + P (b_0 - b)    the gradient of the log conditional at b
        Q = kron(Sigma^-1, X'X) + P            its precision

    To condition on the fixed coefficients is to drop their entries from g and Q. ``prior.free``
    lists the other coefficients' indices in b, in increasing order.
    """
    m = line.m
    width = count_coefficients(line)
    free = prior.free
    n_free = len(free)
    coefficients = flat(line.coefficients)
    products = moments.line
    scatter_precision = stack_matrix(m, m)
    change = stack_vector(n_free)  # holds g, until the draw replaces it

    # If Sigma is singular, the true values lie exactly on the line, so b stays as it is. The
    # factor is written only to measure that, and the inverse then overwrites it.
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
    draw_normal(rng, work.precision, change, n_free)  # replaces g by N(Q^-1 g, Q^-1)
    for a in range(n_free):
        coefficients[free[a]] += change[a]


class ConjugateUpdates(Updates):
    """Holds the line's parameters, and makes whichever of the two draws the target allows."""

    order = Order.RELATION
    relation_parameters: tuple[str, ...] = ("intercept", "slope", "scatter_cov")

    def __init__(self, state: ChainState, problem: Problem) -> None:
        """Make the prior, and expose the parameters by name as views in ``values``.

        ``problem`` is the whole regression. It may have covariates that are not measured per point,
        which ``state.whole_line`` includes and ``state.line`` does not. The two lines share Sigma,
        and otherwise are one object.
        """
        super().__init__(state)
        self.problem = problem
        self.line = state.whole_line
        self.prior = self._new_prior()
        self.values |= self._coefficient_views()
        self.values["scatter_cov"] = state.line.scatter
        # Copied before any hyperparameters are loaded, so P is zero where there is a hyperprior.
        self._constant_mean = self.prior.mean.copy()
        self._constant_precision = self.prior.precision.copy()

    def _new_prior(self) -> LinePrior:
        return line_prior(self.problem)

    def _coefficient_views(self) -> Values:
        return {"intercept": self.line.coefficients[:, 0], "slope": self.line.coefficients[:, 1:]}

    def given_true_values(self) -> list[Action]:
        """Give the draws that the sweep makes after it has drawn the true values.

        Sigma and b are each drawn if they are sampled, and if no extra factor of the target depends
        on them. Such a factor would spoil their conjugacy.
        """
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
        """Give -(b - b_0)' P (b - b_0) / 2, without the entries that have a hyperprior.

        It is part of the target of a move that changes hyperparameters and coefficients together.
        """
        deviation = self.line.coefficients.ravel() - self._constant_mean
        return -float(deviation @ self._constant_precision @ deviation) / 2

    def translate(self, given: Values) -> Values:
        """Replace the model's intercept, at x = 0, by the chain's, at the pivot: a + B pivot.

        ``given`` holds the model's variables in fit units. The caller standardises the result.
        """
        if not self.line.m:
            return given
        scaling = self.problem.scaling
        slope = given.get("slope", np.zeros_like(scaling.slope_scale))
        pivot = scaling.x_center - self.line.offset * scaling.x_scale
        return given | {"intercept": given.get("intercept", 0.0) + slope @ pivot}

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Update the prior, after the chain has been set to the ``given`` variables."""
        self.load_hyperparameters(given)

    def load_hyperparameters(self, given: Mapping[str, np.ndarray]) -> None:
        """Recompute b_0 and P in place, if ``given`` has hyperparameters of the coefficients."""
        if "slope_prior_mean" in given or "intercept_prior_mean" in given:
            mean, precision = prior_of_coefficients(self.problem, given)
            self.prior.mean[:] = mean
            self.prior.precision[:] = precision

    def disperse(self, names: Collection[str]) -> None:
        """Shift the free coefficients at random, so that the chains start apart.

        ``names`` are the variables whose starting values may change. For response r, with
        sd = START_SHIFT sqrt(Sigma_rr), the intercept gets N(0, sd^2) noise. Each slope gets such
        noise divided by the root mean square of its column of X, and so moves the line about as
        far.
        """
        line = self.line
        rng = self.state.generator
        is_free = np.zeros(line.coefficients.shape, bool)
        is_free.flat[self.prior.free] = True
        shift = START_SHIFT * np.sqrt(np.diag(line.scatter))
        shift_sd = np.where(is_free, shift[:, None], 0.0)  # (m, 1 + p)
        if "intercept" in names:
            self.values["intercept"] += shift_sd[:, 0] * rng.normal(size=line.m)
        # A new slope would turn the line about the pivot, and so change the model's intercept.
        keeps_free_intercept = "intercept" in self.problem.free and "intercept" not in names
        if "slope" in names and not keeps_free_intercept:
            typical_x = np.hypot(1.0, line.offset)  # each covariate has mean 0 and sd 1
            slope_sd = shift_sd[:, 1:] / typical_x
            self.values["slope"] += slope_sd * rng.normal(size=slope_sd.shape)

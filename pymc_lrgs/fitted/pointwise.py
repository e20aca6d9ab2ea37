"""Each point's score, log p(y_i | x_i, theta), which ``regression`` and ``compare_fits`` share.

Here x_i and y_i are the measured covariates and responses of point i, and theta is a posterior draw
of the parameters. The true values are integrated out.
"""

import numpy as np

from pymc_lrgs.capacity import check_trace
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.given_covariates import GivenCovariates
from pymc_lrgs.fitted.relation import FittedRelation, fitted_relation
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parameters import Values

# Keeps the draws of a point whose score is constant distinct, since no tail can be fitted to equal
# weights.
LEAST_SPREAD = 1e-8
# Roughly the number of (draw, n) arrays that are in memory at once.
_N_COPIES = 3


def points_with_a_response(table: Table) -> np.ndarray | slice:
    """Index the points that have a value or a limit for any response. Only they have a score."""
    has_response = ~table.missing[:, table.p :].all(axis=1)
    return np.s_[:] if has_response.all() else np.flatnonzero(has_response)  # a slice saves a copy


def why_no_score(fit: Fit) -> str | None:
    """Say why the true values cannot be integrated out, or give None if they can."""
    return next(filter(None, (report.why_no_cross_validation() for report in fit.reports)), None)


def draws_of_theta(fit: Fit, fitted: FittedRelation) -> Values:
    """Give the draws on which a point's responses depend, with none of its own true values."""
    population = fit.spec.population.report(fit)
    return fit.draws_of_parts() | fitted.values | population.prior_of_fitted_points()


def log_likelihood_given_x(fit: Fit) -> np.ndarray:
    """Give log p(y_i | x_i, theta), as (draw, n).

    That depends on the population, since x_i is noisy. If the population is made of the points' own
    clusters, point i is first taken out of it.
    """
    fit.require("covariate", "response", "point")
    if reason := why_no_score(fit):
        raise ValueError(reason)
    check_trace(_N_COPIES * fit.n_draws * fit.table.n, "Pass draws=100, or fewer.")

    fitted = fitted_relation(fit)
    log_likelihood = GivenCovariates(fitted.spec).log_likelihood(draws_of_theta(fit, fitted))
    if not np.isfinite(log_likelihood).all():
        raise ValueError("some draws give a point no finite likelihood. Check that it converged.")
    return log_likelihood


def with_even_tails(log_likelihood: np.ndarray, steady_range: float) -> np.ndarray:
    """Replace the draws of each point whose log likelihood (draw, n) has less than this range.

    They become evenly spaced values with the same mean and variance, which leaves the point's score
    nearly unchanged. ArviZ judges the importance weights by the shape of their tail, however narrow
    it is. It would otherwise warn or fail on a harmless point, such as an upper limit that lies far
    above the relation in every draw.
    """
    is_steady = np.ptp(log_likelihood, axis=0) < steady_range
    if not is_steady.any():
        return log_likelihood
    steady = log_likelihood[:, is_steady]
    # A uniform distribution from -sqrt(3) to sqrt(3) has a variance of 1.
    uniform = np.sqrt(3) * np.linspace(-1, 1, len(steady))[:, None]
    even = log_likelihood.copy()
    even[:, is_steady] = steady.mean(axis=0) + steady.std(axis=0).clip(LEAST_SPREAD) * uniform
    return even

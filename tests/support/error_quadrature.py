"""A line whose exact likelihood is known by quadrature, to test the forms of error against."""

import numpy as np
from scipy import special, stats

import pymc_lrgs as lrgs
from support.fitting import ONE, stated_spec
from support.graphs import log_density

N = 24  # points
SCATTER = 0.15
SPREAD = 0.3  # of the population


# The root mean square error of a point's log density. Each of its two sums follows its likelihood
# to about 1%, and a joint one to the 7% beyond which the user is told.
ALONE = 0.025
JOINT = 0.07


def assert_follows(actual, expected, accuracy):
    assert np.sqrt(np.mean((actual - expected) ** 2)) < accuracy


class Line:
    """True values about y = x, on a grid and as a sample. Under ``log`` they are near 10."""

    def __init__(self, log):
        self.log = log
        self.rng = np.random.default_rng(0)
        self.centre = 1.0 if log else 2.0
        grid = self.centre + np.linspace(-1.9, 1.9, 500)
        population = stats.norm.pdf(grid[:, None], self.centre, SPREAD)
        # The probability of each (x, y) cell of the grid.
        self.mass = (
            population * stats.norm.pdf(grid, grid[:, None], SCATTER) * np.diff(grid)[0] ** 2
        )
        x = self.rng.normal(self.centre, SPREAD, N)
        y = self.rng.normal(x, SCATTER)
        self.grid = 10**grid if log else grid
        self.x = 10**x if log else x
        self.y = 10**y if log else y

    def log_density(self, x, y, parameters=None, **options):
        model = lrgs.model(x, y, log=self.log, population=ONE, **options)
        line = {"intercept": [0.0], "slope": [[1.0]], "scatter_cov": [[SCATTER**2]]}
        line |= {"population_mean": [[self.centre]], "population_cov": [[[SPREAD**2]]]}
        return log_density(model)(line | (parameters or {}))

    def exact(self, of_x, of_y):
        """Give each point's log density, from its likelihoods of x and y as (point, grid)."""
        return np.log((of_x @ self.mass * of_y).sum(axis=1))


def form_of(y, error):
    return stated_spec(np.arange(len(y)), y, y_err=error).table.raw.forms[1]


def normal_draws(count, cov):
    """Draws that have the normal's moments exactly, so that no Monte Carlo error is left."""
    z = special.ndtri(stats.qmc.Sobol(len(cov), seed=0).random(count))
    z = (z - z.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T, bias=True))).T
    return z @ np.linalg.cholesky(cov).T

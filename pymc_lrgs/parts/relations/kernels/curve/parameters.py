"""A curve's parameters as the chain holds them, in standard units.

Each response has one vector of coefficients, (c_0, c_1 ... c_T, h, x_b, g_1 ... g_p). With the T
basis functions u_t,

    f(x) = c_0 + sum over t of c_t u_t(x) + h max(x_0 - x_b, 0),
    scatter at x = exp(g'x) times the scatter at the centre.

Only a broken line has the change of slope h and the break x_b, and only a scatter trend has g. For
a function of the user's, c is zero and f is in ``node_means``.
"""

from typing import cast

import numpy as np

from pymc_lrgs.jit.pointers import Matrix
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.moves.covariance import covariance_prior
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Line
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.kernels.curve.node_means import NodeMeans
from pymc_lrgs.parts.relations.kernels.line.prior import LinePrior

# The model's variables that make up the coefficients, in order: c with h, then x_b, then g.
CURVE_VARIABLES = ("curve_coefficients", "break_point", "scatter_trend")

# The step of a finite difference in a standard covariate. Gradients only guide proposals, so they
# may be rough.
GRADIENT_STEP = 1e-4


class CurveParameters(Record):
    """What the kernels need to score the responses at a node."""

    coefficients: Matrix  # (m, coefficient)
    line: Line  # only its scatter and scatter components are used
    rows: Points  # the measured responses, with one entry for each row
    n_basis: Fixed  # T
    n_breaks: Fixed  # 1 or 0
    n_trends: Fixed  # p, or 0 if the scatter is constant
    n_random_slopes: Fixed  # of each response: p or 0
    has_added_mean: Fixed  # whether the grid has an ``added_mean``
    lowest_break: float
    highest_break: float


class Curve:
    """Those parameters, with their prior and the curve that they describe."""

    def __init__(
        self, problem: Problem, responses: ChainState, means: NodeMeans, n_random_slopes: int
    ) -> None:
        """``responses`` holds the measured responses and the scatter."""
        table = problem.spec.table
        scaling = problem.scaling
        relation = cast(CurvedRelation, problem.relation)
        self._problem = problem
        self._relation = relation
        self._means = means

        n_basis = len(relation.powers)
        n_breaks = 1 if relation.has_break else 0
        n_trends = table.p if relation.has_scatter_trend else 0
        self._sizes = [1 + n_basis + n_breaks, n_breaks, n_trends]  # of the CURVE_VARIABLES
        width = sum(self._sizes)
        coefficients = np.zeros((table.m, width))

        # The range is the break's prior, so it does not bind one that is set from outside.
        ends = relation.breaks if "break_point" in problem.free else (-np.inf, np.inf)
        lowest, highest = (np.array(ends) - scaling.x_center[0]) / scaling.x_scale[0]
        self.record = CurveParameters(
            coefficients=coefficients,
            line=responses.line,
            rows=responses.points,
            n_basis=n_basis,
            n_breaks=n_breaks,
            n_trends=n_trends,
            n_random_slopes=n_random_slopes,
            has_added_mean=bool(means.updates),
            lowest_break=lowest,
            highest_break=highest,
        )
        # To the elliptical move, these are just the coefficients of a line with many covariates.
        self.as_line = Line(
            p=width - 1,
            m=responses.line.m,
            coefficients=coefficients,
            scatter=responses.line.scatter,
            offset=np.zeros(width - 1),
        )

    def views(self) -> Values:
        """Give the variables that it has, by name, as views of the coefficients."""
        by_variable = np.split(self.record.coefficients, np.cumsum(self._sizes)[:-1], axis=1)
        views = {}
        for name, columns in zip(CURVE_VARIABLES, by_variable, strict=True):
            if columns.size:
                views[name] = columns[:, 0] if name == "break_point" else columns
        return views | {"scatter_cov": self.as_line.scatter}

    def prior(self) -> LinePrior:
        """Give the prior: independent normals about zero. The break's is flat, within its range."""
        problem = self._problem
        m = problem.spec.table.m
        variable = np.tile(np.repeat(CURVE_VARIABLES, self._sizes), m)  # of each coefficient
        precision = np.zeros((len(variable), len(variable)))
        for name in CURVE_VARIABLES:
            if name in problem.free:
                entries = np.ix_(variable == name, variable == name)
                precision[entries] = problem.setting(name, "precision")
        return LinePrior(
            free=np.flatnonzero(np.isin(variable, problem.free)),
            mean=np.zeros(len(variable)),
            precision=precision,
            scatter=covariance_prior(problem, "scatter_cov", m),
        )

    def design_at(self, x: np.ndarray) -> np.ndarray:
        """Give what each coefficient but c_0 multiplies in f, as (n, m, coefficient - 1).

        x is (n, p). The entries of x_b and g are zero.
        """
        scaling = self._problem.scaling
        coefficients = self.record.coefficients
        n_basis = self.record.n_basis
        design = np.zeros((len(x), *coefficients[:, 1:].shape))
        basis = self._relation.basis_functions(scaling.x_center + scaling.x_scale * x)
        design[..., :n_basis] = np.transpose(basis)[:, None]
        if self.record.n_breaks:
            break_point = coefficients[:, 2 + n_basis]
            design[..., n_basis] = (x[:, :1] - break_point).clip(0)
        return design

    def mean_at(self, x: np.ndarray) -> np.ndarray:
        """Give f(x), as (n, m), at (n, p) covariates."""
        formula = self._relation.formula
        if formula is None:
            coefficients = self.record.coefficients
            return coefficients[:, 0] + (self.design_at(x) * coefficients[:, 1:]).sum(axis=-1)
        inputs = np.concatenate([np.zeros(0), *map(np.ravel, self._means.inputs.values())])
        return formula(np.hstack([x, np.tile(inputs, (len(x), 1))]))

    def gradient_at(self, x: np.ndarray) -> np.ndarray:
        """Give df/dx by forward differences, as (n, m, p). It is zero where f is undefined."""
        mean = self.mean_at(x)
        steps = GRADIENT_STEP * np.eye(x.shape[1])
        changes = np.stack([self.mean_at(x + step) - mean for step in steps], axis=-1)
        return np.nan_to_num(changes / GRADIENT_STEP)

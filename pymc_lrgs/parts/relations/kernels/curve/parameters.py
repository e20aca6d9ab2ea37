"""A curve's parameters as the chain holds them, in standard units.

The curve has T basis functions u_t(x), the powers and products of covariates. A response's mean is

    f(x) = c_0 + sum over t of c_t u_t(x) + h max(x_0 - x_b, 0),

where x_0 is the first covariate. The standard deviation of its scatter is exp(g'x) times that at
x = 0, the data's centre. Each response has one row of ``coefficients``:

    index   0     1 ... T        T + 1   T + 2   the last p
    holds   c_0   c_1 ... c_T    h       x_b     g_1 ... g_p

Only a broken line has the change of slope h and the break x_b, and only a scatter trend has g.
Absent entries take no room. If the curve is a function of the user's, every c is zero, and f is
instead ``relation.formula``, which takes the covariates and the function's other inputs.

``problem.free`` names the variables that are sampled.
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
from pymc_lrgs.parts.relations.kernels.coefficient_prior import LinePrior
from pymc_lrgs.parts.relations.kernels.curve.node_means import NodeMeans

# The model's variables that make up the coefficients, in order: c with h, then x_b, then g.
CURVE_VARIABLES = ("curve_coefficients", "break_point", "scatter_trend")

# The step of a finite difference in a standard covariate: small beside the data's spread of 1, and
# large beside rounding errors. Gradients only guide proposals, so they may be rough.
GRADIENT_STEP = 1e-4


class CurveParameters(Record):
    """What the kernels need for the density of the measured responses at a node."""

    coefficients: Matrix  # (m, coefficient)
    line: Line  # only its scatter and scatter components are used
    rows: Points  # the measured responses and their errors, for each row of each point
    n_basis: Fixed  # T
    n_breaks: Fixed  # 1 or 0
    n_trends: Fixed  # p, or 0 if the scatter is constant
    n_random_slopes: Fixed  # p if random effects add to each response's slopes, and else 0
    has_added_mean: Fixed  # whether shared errors or a user's function add to the nodes' means
    lowest_break: float  # x_b must lie strictly between these two
    highest_break: float


class Curve:
    """The `CurveParameters`, as ``record``, with their prior and NumPy versions of f."""

    def __init__(
        self, problem: Problem, responses: ChainState, means: NodeMeans, n_random_slopes: int
    ) -> None:
        """Start every coefficient at zero.

        ``responses`` holds the measured responses and the scatter. ``means`` holds the inputs of a
        function of the user's.
        """
        table = problem.spec.table
        scaling = problem.scaling
        relation = cast(CurvedRelation, problem.relation)
        self._problem = problem
        self._relation = relation
        self._means = means

        n_basis = len(relation.powers) + len(relation.products)
        n_breaks = 1 if relation.has_break else 0
        n_trends = table.p if relation.has_scatter_trend else 0
        self._sizes = [1 + n_basis + n_breaks, n_breaks, n_trends]  # columns of each variable
        width = sum(self._sizes)
        coefficients = np.zeros((table.m, width))

        # ``relation.breaks`` is the range of x_b's uniform prior. An x_b that this chain does not
        # sample has no such prior, and may lie anywhere.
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
        # The elliptical move reads and writes a `Line`. This one shares the curve's arrays.
        self.as_line = Line(
            p=width - 1,
            m=responses.line.m,
            coefficients=coefficients,
            scatter=responses.line.scatter,
            offset=np.zeros(width - 1),
        )

    def views(self) -> Values:
        """Give the CURVE_VARIABLES that are present, and Sigma, as writable views by name."""
        by_variable = np.split(self.record.coefficients, np.cumsum(self._sizes)[:-1], axis=1)
        views = {}
        for name, columns in zip(CURVE_VARIABLES, by_variable, strict=True):
            if columns.size:
                views[name] = columns[:, 0] if name == "break_point" else columns
        return views | {"scatter_cov": self.as_line.scatter}

    def prior(self) -> LinePrior:
        """Give the prior of the flattened coefficients, and of the scatter's covariance.

        Each sampled variable is normal about zero with its own precision matrix, independently of
        the others. x_b has a precision of zero, which is flat: the likelihood enforces its range.
        """
        problem = self._problem
        m = problem.spec.table.m
        variable = np.tile(np.repeat(CURVE_VARIABLES, self._sizes), m)  # each coefficient's name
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
        """Give the factor that multiplies each coefficient in f, at (n, p) covariates x.

        The result is (n, m, coefficient - 1), since c_0 is left out. It holds u_t(x) for c_t,
        max(x_0 - x_b, 0) for h, and zero for x_b and g.
        """
        scaling = self._problem.scaling
        coefficients = self.record.coefficients
        n_basis = self.record.n_basis
        design = np.zeros((len(x), *coefficients[:, 1:].shape))
        # `basis_functions` takes fit units, and standardises them again.
        basis = self._relation.basis_functions(scaling.x_center + scaling.x_scale * x)
        design[..., :n_basis] = np.transpose(basis)[:, None]
        if self.record.n_breaks:
            break_point = coefficients[:, 2 + n_basis]
            design[..., n_basis] = (x[:, :1] - break_point).clip(0)
        return design

    def mean_at(self, x: np.ndarray) -> np.ndarray:
        """Give f(x), as (n, m), at the (n, p) covariates of the table's points."""
        formula = self._relation.formula
        if formula is None:
            coefficients = self.record.coefficients
            return coefficients[:, 0] + (self.design_at(x) * coefficients[:, 1:]).sum(axis=-1)
        inputs = np.concatenate([np.zeros(0), *map(np.ravel, self._means.inputs.values())])
        scaling = self._problem.scaling
        measured = self._problem.spec.table.values[:, : scaling.p]
        is_as_measured = x == scaling.standard_x(measured)
        given_x = np.where(is_as_measured, measured, scaling.x_center + scaling.x_scale * x)
        return formula(x, given_x, inputs)

    def gradient_at(self, x: np.ndarray) -> np.ndarray:
        """Give df/dx by forward differences, as (n, m, p). It is zero where f is undefined."""
        mean = self.mean_at(x)
        steps = GRADIENT_STEP * np.eye(x.shape[1])
        changes = np.stack([self.mean_at(x + step) - mean for step in steps], axis=-1)
        return np.nan_to_num(changes / GRADIENT_STEP)

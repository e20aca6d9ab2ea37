"""The parameters that a point's density depends on: the line, its scatter and the population.

With true covariates xi and true responses eta, in standard units,

    xi  ~ sum over k of weights[k] N(means[k], covs[k])
    eta = coefficients (1, xi + offset, products) + residual
    residual ~ sum over s of scatter_weights[s] N(scatter_offsets[s], C_s)
    C_s = scatter_multipliers[s] Sigma + scatter_extras[s]

where Sigma is ``scatter``, and ``offset`` is a constant that sets where the intercept applies: it
is the line's value at xi = -offset.

Product t is xi_j xi_k, for j = ``slope_changes[2 t]`` and the exact k = ``slope_changes[2 t + 1]``.
It is thus a change of the slope on j, by a number that is known at each point. A line that has
products has no offset.

C_s is written in terms of Sigma so that it follows any move of Sigma. If C_s does not depend on
Sigma, its multiplier is zero.

A point's label says which component k and which scatter component s it is from. It is k S + s,
where S is the number of scatter components.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.pointers import Integers, Matrices, Matrix, Vector
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.mcmc.problem import Problem


class Line(Record):
    """The distribution of the true responses, given the true covariates."""

    p: Fixed  # the number of covariates
    m: Fixed  # the number of responses
    n_products: Fixed
    slope_changes: Integers  # (2 n_products,)
    coefficients: Matrix  # (m, 1 + p + n_products): the intercept, the slopes, the interactions
    offset: Vector  # (p,)
    scatter: Matrix  # (m, m): Sigma
    n_scatter_components: int  # S
    scatter_weights: Vector  # (S,)
    scatter_offsets: Matrix  # (S, m)
    scatter_multipliers: Vector  # (S,)
    scatter_extras: Matrices  # (S, m, m)
    # Each label's k, and each label's s. To look them up is quicker than to divide by S.
    label_component: Integers
    label_scatter_component: Integers


class Components(Record):
    """A mixture of normals, perhaps of no width: all that the likelihood knows of a population."""

    p: Fixed
    count: int
    weights: Vector  # (component,)
    means: Matrix  # (component, p)
    covs: Matrices  # (component, p, p)


@inline
def count_coefficients(line: Line) -> int:
    """Return the number that each response has."""
    return 1 + line.p + line.n_products


@inline
def component_of(line: Line, label: int) -> int:
    return line.label_component[label]


@inline
def scatter_component_of(line: Line, label: int) -> int:
    return line.label_scatter_component[label]


@inline
def scatter_mean(line: Line, label: int, r: int) -> float:
    """Return the mean residual in response r of a point with this label."""
    return line.scatter_offsets[scatter_component_of(line, label), r]


@inline
def scatter_variance(line: Line, label: int, r: int) -> float:
    """Return C_s[r, r] for a point with this label."""
    s = scatter_component_of(line, label)
    return line.scatter_multipliers[s] * line.scatter[r, r] + line.scatter_extras[s, r, r]


@inline
def label_weight(line: Line, components: Components, label: int) -> float:
    """Return the prior probability of a label."""
    scatter_weight = line.scatter_weights[scatter_component_of(line, label)]
    return components.weights[component_of(line, label)] * scatter_weight


def new_line(problem: Problem) -> Line:
    """Make a `line_of_zeros` with the sizes and the offset that a chain needs."""
    # A fixed intercept applies at x = 0 in fit units, which is xi = -x_center / x_scale.
    # If the problem is ``centred``, the intercept applies at the data's centre, xi = 0.
    offset = problem.scaling.x_center / problem.scaling.x_scale
    if problem.centred:
        # Multiplying gives -0.0 for a negative entry. That sign decides a sign in a later QR
        # factorization, so to assign 0.0 would change seeded draws, though not their distribution.
        offset *= 0.0
    return line_of_zeros(
        problem.relation, offset, problem.most_components, problem.n_scatter_components
    )


def line_of_zeros(relation: Relation, offset: np.ndarray, n_components: int, count: int) -> Line:
    """Make a line of zeros, with ``count`` equally weighted scatter components of N(0, Sigma)."""
    m, p = relation.scaling.slope_scale.shape
    n_products = len(relation.slope_changes)
    # One more than there are labels, since a range of labels is given by its end.
    labels = np.arange(n_components * count + 1, dtype=np.int64)
    return Line(
        p=p,
        m=m,
        n_products=n_products,
        slope_changes=np.array(relation.slope_changes, np.int64).ravel(),
        coefficients=np.zeros((m, 1 + p + n_products)),
        offset=offset,
        scatter=np.eye(m),
        n_scatter_components=count,
        scatter_weights=np.full(count, 1 / count),
        scatter_offsets=np.zeros((count, m)),
        scatter_multipliers=np.ones(count),
        scatter_extras=np.zeros((count, m, m)),
        label_component=labels // count,
        label_scatter_component=labels % count,
    )


def basis_at(line: Line, x: np.ndarray) -> np.ndarray:
    """Give what each coefficient but the intercept multiplies, at (n, p) covariates."""
    j, k = line.slope_changes.reshape(-1, 2).T
    return np.column_stack([x, x[:, j] * x[:, k]])


def slopes_at(line: Line, x: np.ndarray) -> np.ndarray:
    """Give the (n, m, p) derivatives of the responses' means, at (n, p) covariates."""
    slopes = np.tile(line.coefficients[:, 1 : 1 + line.p], (len(x), 1, 1))
    for t, (j, k) in enumerate(line.slope_changes.reshape(-1, 2)):
        interaction = line.coefficients[:, 1 + line.p + t]
        slopes[..., j] += x[:, k, None] * interaction
        slopes[..., k] += x[:, j, None] * interaction
    return slopes


def new_components(count: int, p: int) -> Components:
    """Make space for ``count`` components. Their values are placeholders, to be set later."""
    return Components(
        p=p,
        count=count,
        weights=np.ones(count),
        means=np.zeros((count, p)),
        covs=np.zeros((count, p, p)),
    )

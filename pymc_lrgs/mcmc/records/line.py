"""The relation's parameters, and the components that its covariates come from.

A point's label says which component it is from and which kind it is: core (0) or outlier (1).
With outliers the label is 2 component + kind, and without them it is the component.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.pointers import Matrices, Matrix, Vector
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.priors import OUTLIER_CORE_SHARE


class Line(Record):
    """The mean response is coefficients . (1, covariates + offset), and the scatter is normal."""

    p: Fixed  # the number of covariates
    m: Fixed  # the number of responses
    coefficients: Matrix  # by response: the intercept, then the slopes
    offset: Vector
    scatter: Matrix  # a covariance
    n_kinds: int  # the number of kinds: 2 with outliers, else 1
    outlier_fraction: float
    outlier_scale: float
    outlier_offset: Vector  # the outliers' mean residual
    outlier_floor: Vector  # an outlier's covariance is scale^2 (share scatter + diag(floor^2))


class Components(Record):
    """A mixture of normals, perhaps of no width: all that the likelihood knows of a population."""

    p: Fixed
    count: int
    weights: Vector
    means: Matrix
    covs: Matrices


@inline
def component_of(line: Line, label: int) -> int:
    return label >> (line.n_kinds - 1)


@inline
def is_outlier(line: Line, label: int) -> int:
    return label & (line.n_kinds - 1)


@inline
def floor_variance(line: Line, r: int) -> float:
    """Return what the floor adds to an outlier's variance in response r."""
    floor = line.outlier_scale * line.outlier_floor[r]
    return floor * floor


@inline
def inflation(line: Line, label: int) -> float:
    """Return the factor on the scatter for a point with this label."""
    scale = line.outlier_scale
    return OUTLIER_CORE_SHARE * scale * scale if is_outlier(line, label) else 1.0


@inline
def scatter_mean(line: Line, label: int, r: int) -> float:
    return is_outlier(line, label) * line.outlier_offset[r]


@inline
def scatter_variance(line: Line, label: int, r: int) -> float:
    floor = is_outlier(line, label) * floor_variance(line, r)
    return inflation(line, label) * line.scatter[r, r] + floor


@inline
def kind_weight(line: Line, label: int) -> float:
    """Return the prior probability of the label's kind, core or outlier."""
    if line.n_kinds == 1:
        return 1.0
    return line.outlier_fraction if label & 1 else 1.0 - line.outlier_fraction


@inline
def label_weight(line: Line, components: Components, label: int) -> float:
    """Return the prior probability of a label."""
    return components.weights[component_of(line, label)] * kind_weight(line, label)


def new_line(problem: Problem) -> Line:
    p, m, scaling = problem.spec.table.p, problem.spec.table.m, problem.scaling
    return Line(
        p=p,
        m=m,
        coefficients=np.zeros((m, 1 + p)),
        # An intercept that is fixed stays put at x = 0, not at the data's centre.
        offset=scaling.x_center / scaling.x_scale * (not problem.centred),
        scatter=np.eye(m),
        n_kinds=1 + problem.outliers,
        outlier_offset=np.zeros(m),
        outlier_floor=np.zeros(m),
    )


def new_components(count: int, p: int) -> Components:
    arrays = {"weights": np.ones(count), "means": np.zeros((count, p))}
    return Components(p=p, count=count, **arrays, covs=np.zeros((count, p, p)))

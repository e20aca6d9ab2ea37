"""Add the coefficients of a ``Polynomial``. A broken line's are added in the same way.

In standard units, the mean of each response is

    c_0 + c_1 f_1(x) + ... + c_k f_k(x),

where the basis functions f are powers and products of the covariates, and c is
``curve_coefficients``. Let X be the (n, 1 + k) design matrix, and let X / sqrt(n) = Q R be a QR
decomposition. Then R c has the coefficients of basis functions that are orthonormal over the
points. The prior on c is normal, with mean zero and the precision

    R'R / NORMAL_WIDTH^2   by default, so that the entries of R c are independent;
    I / NORMAL_WIDTH^2     if the user gave x_scale, so that the prior does not depend on the data;
    0                      under the presets of LRGS and linmix, which are flat.

X has only the points of ``builder.core``, which are all but any that a robust fit set aside.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import ReadOnly
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.graph.starting import LEAST_VARIANCE
from pymc_lrgs.likelihood.pilot import PilotFit, fit_pilot
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation
from pymc_lrgs.parts.relations.interactions import product_labels
from pymc_lrgs.parts.relations.variables.curve import add_curve_variables
from pymc_lrgs.priors import NORMAL_WIDTH

# The greatest condition number of X. The sampler works with X'X, whose condition number is then
# 1e14, which leaves two of double precision's 16 digits.
_WORST_CONDITION = 1e7
_LEAST_JITTER_VARIANCE = 1e-6  # keeps the transform invertible if the pilot fit is exact


def add_polynomial_variables(builder: Builder) -> None:
    add_curve_variables(builder, _add_mean, degree=builder.spec.relation.description.degree)


def polynomial_of(builder: Builder) -> PolynomialRelation:
    """Give the relation, as far as it has been completed."""
    assert isinstance(builder.spec.relation, PolynomialRelation)
    return builder.spec.relation


def _add_mean(builder: Builder) -> tuple[str, ...]:
    """Add the coefficients, starting at least squares, and name the likelihood's input."""
    pilot = fit_pilot(builder.core, builder.scaling, polynomial_of(builder).basis_functions)
    add_coefficients(builder, pilot)
    add_reported_coefficients(builder)
    return ("curve_coefficients",)


def _design_factor(builder: Builder, size: int) -> np.ndarray:
    """Give R as (size, size), for ``size`` coefficients.

    A broken line has one more coefficient than X has columns, for its change of slope. R is padded
    with a row and a column of the identity for that coefficient.
    """
    table = builder.core.table
    x = np.where(table.missing, builder.scaling.center, table.values)[:, : table.p]
    basis = polynomial_of(builder).basis_functions(x)
    design = np.column_stack([np.ones(table.n), *basis]) / np.sqrt(table.n)
    n_columns = design.shape[1]
    if table.n < n_columns or np.linalg.cond(design) > _WORST_CONDITION:
        raise ValueError(
            "relation: the covariates cannot tell so many terms apart. Lower the degree, or leave "
            "out an interaction. One with a category needs two points in each category, and one "
            "between two columns of categories needs a point in each pair of them."
        )
    factor = np.eye(size)
    factor[:n_columns, :n_columns] = np.linalg.qr(design, mode="r")
    return factor


def add_coefficients(builder: Builder, pilot: PilotFit) -> None:
    """Add ``curve_coefficients``. They and the scatter start at this pilot fit."""
    priors = builder.spec.priors
    m, size = pilot.coefficients.shape
    factor = _design_factor(builder, size)
    if priors._preset != "default":
        precision = np.zeros((size, size))
    elif priors.x_scale is not None:
        precision = np.eye(size) / NORMAL_WIDTH**2
    else:
        # Of a copy, since NumPy rounds the product of an array with its own transpose differently.
        precision = factor.T.copy(order="F") @ factor / NORMAL_WIDTH**2

    labels = polynomial_of(builder).term_names(builder.spec.table.covariates)
    builder.dimension("term", labels)
    builder.dimension("term_bis", labels)
    builder.record("prior_curve_precision", precision, ("term", "term_bis"))
    builder.parameter(
        Gaussian,
        "curve_coefficients",
        pilot.coefficients,
        # c = step (u @ mixing), so NUTS's coordinates are u = R c / (the residuals' sd).
        transform_options={
            "step": np.sqrt(pilot.variance.clip(_LEAST_JITTER_VARIANCE))[:, None],
            "mixing": np.linalg.inv(factor).T,
        },
        mean=np.zeros(m * size),
        precision=np.kron(np.eye(m), precision),
    )
    variance = (pilot.variance + LEAST_VARIANCE) * builder.scaling.y_scale**2
    builder.start = replace(builder.start, scatter_cov=np.diag(variance))


def add_reported_coefficients(builder: Builder) -> None:
    """Add the coefficients of the powers of x in the units of the fit, which users read."""
    origin = np.zeros(builder.spec.table.p)
    products = builder.spec.relation.products
    if products:
        builder.dimension("product", product_labels(products, builder.spec.table.covariates))
    for name, value in builder.spec.relation.coefficients(builder.variables, origin).items():
        builder.derived(name, value)
        builder.read_only[name] = ReadOnly(
            source="curve_coefficients",
            subject="the curve",
            remedy="Write the curve that you want with Curve(function).",
        )

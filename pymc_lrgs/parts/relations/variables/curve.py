"""The steps that all curves take in building a model. Each kind of curve adds its own mean.

A covariate is *uncertain* if its true values are not known exactly. With at most one such, the
likelihood integrates over its true value on a grid, whose nodes the relation's ``resolution`` sets.
With more, ``resolution`` is None, and the true covariates are variables of the model. With
``scatter_trend``,

    log scatter at x = log scatter + scatter_trend @ (x - the covariates' centre).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.graph.priors.record import record_priors
from pymc_lrgs.likelihood.pilot import powers_up_to
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.resolution import NO_GRID, choose_resolution
from pymc_lrgs.parts.relations.variables.true_values import add_x_true
from pymc_lrgs.priors import TREND_WIDTH
from pymc_lrgs.spec import Spec

# In the robust fit, a polynomial of this degree stands in for any other curve. It is a convention.
_PILOT_DEGREE = 3
# Under a curve, the amplitude of each mode of a shared error joins the curve's elliptical move,
# unless the error goes by group. With more such modes, that move mixes more slowly than NUTS.
_MOST_MODES = 48
_TREND_JITTER = 0.2  # how far NUTS may move the trend from zero, in standard units: a convention

# Adds the parameters of the mean, and names those that the likelihood takes.
AddMean = Callable[[Builder], tuple[str, ...]]


def add_curve_variables(builder: Builder, add_mean: AddMean, degree: int | None = None) -> None:
    """Register a curve's steps. ``degree`` is for a curve that is a polynomial."""
    builder.pilot_degree = degree or _PILOT_DEGREE
    builder.at(Stage.STANDARD_UNITS, Builder.choose_standard_units)
    builder.at(Stage.STANDARD_UNITS, partial(_choose_basis_and_grid, degree=degree or 1))
    builder.at(Stage.START, Builder.start_at_least_squares)
    builder.at(Stage.RELATION, partial(_add_curve, add_mean=add_mean))
    builder.at(Stage.RECORD_PRIORS, record_priors)


def curve_of(builder: Builder) -> CurvedRelation:
    """Give the relation, as far as it has been completed."""
    assert isinstance(builder.spec.relation, CurvedRelation)
    return builder.spec.relation


def _choose_basis_and_grid(builder: Builder, degree: int) -> None:
    """Give the relation its grid, if it has one, and the powers of x up to this degree."""
    spec = builder.spec
    curve = curve_of(builder)
    resolution = None
    if curve.closed_form:
        resolution = NO_GRID
    elif len(spec.table.uncertain_covariates) <= 1:
        resolution = choose_resolution(spec, spec.scaling, curve.trend, curve.description.refine)
    builder.update_relation(powers=powers_up_to(spec.table, degree), resolution=resolution)


def _add_curve(builder: Builder, add_mean: AddMean) -> tuple[str, ...]:
    """Add the curve's variables, and name the ones that are inputs of the likelihood."""
    if curve_of(builder).resolution is None:
        add_x_true(builder)
    obstacle = _obstacle_in_shared_errors(builder.spec)
    if obstacle:
        leave_to_nuts(builder, obstacle)
    of_mean = add_mean(builder)
    if curve_of(builder).trend:
        _add_trend(builder)
    return of_mean + builder.present("scatter_trend")


def leave_to_nuts(builder: Builder, reason: str) -> None:
    """Keep the curve from the Gibbs sampler, and also every parameter that is added after it.

    Those are correlated with the curve, so NUTS must move them together.
    """
    builder.update_relation(not_compiled=reason)
    builder.conjugate = False


def _obstacle_in_shared_errors(spec: Spec) -> str | None:
    """Say why the kernels cannot apply the shared errors to this curve, or give None if they can.

    A *relative* error shifts a measurement by a fraction of its true value, and ``shares`` has
    those fractions. ``dense`` lists the modes that are not by group. ``variables`` has the indices
    of the columns that are shifted, in which the p covariates come first.
    """
    shared = spec.effects.shared
    if shared is None or spec.relation.closed_form:
        return None
    if shared.shares is not None:
        return "the curve has a relative shared error"
    if len(shared.dense) > _MOST_MODES:
        return f"the curve has over {_MOST_MODES} shared modes that are not by group"
    acts_on_covariate = shared.variables.min() < spec.table.p
    if acts_on_covariate and len(spec.table.uncertain_covariates) > 1:
        return "the curve has several uncertain covariates, and a shared error on one"
    return None


def _add_trend(builder: Builder) -> None:
    """Add the (m, p) ``scatter_trend``. In standard units, each entry is N(0, TREND_WIDTH^2)."""
    m, p = builder.scaling.slope_scale.shape
    builder.parameter(
        Gaussian,
        "scatter_trend",
        np.zeros((m, p)),
        transform_options={"step": _TREND_JITTER},
        mean=np.zeros(m * p),
        precision=np.eye(m * p) / TREND_WIDTH**2,
    )

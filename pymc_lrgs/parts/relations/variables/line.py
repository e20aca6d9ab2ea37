"""Add the intercept and slope of a straight line, with the user's priors or the defaults.

    mean of the true y = intercept + slope @ true x,

with an (m,) intercept and an (m, p) slope (Mantz 2016, section 2.1). In standard units, the
default priors are N(0, NORMAL_WIDTH^2) on the line's value at the covariates' centre, and on the
slopes with respect to whitened covariates. The presets of LRGS and linmix are flat.

The covariates' correlation matrix is R'R, where R is the triangular ``factor``. If b has one
response's slopes in standard units, R b has its slopes with respect to whitened covariates.

The user may give each entry its own prior. `ElementPriors` has a mask for each kind: ``fixed`` (at
a number, or tied to a variable), ``normal`` (with the constant ``mean`` and ``cov``, in fit units),
``hierarchical`` (normal, with moments that may change), and ``default`` (the rest).

A `Gaussian` prior is N(mean, precision^-1) on the flattened value in standard units. An entry of
zero precision is left out of that normal. Such an entry is ``fixed``, ``hierarchical``, or else
flat. The prior's *parents* are the tensors that it depends on: here the fixed values and the
hierarchical moments, which are in fit units.

The transforms' ``options`` only shape NUTS's coordinates u, and do not change the model:

    standard value = step * (u @ mixing),    and only the ``free`` entries have a coordinate.

The step is ``start.jitter`` (m,): how far NUTS may move the line from its start, in standard units.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.vectors import Gaussian, Intercept
from pymc_lrgs.graph.priors.elements import ElementPriors, fixed_numbers, read_element_priors
from pymc_lrgs.graph.priors.pymc_distributions import (
    add_distribution,
    is_nonconjugate,
    joint_moments,
)
from pymc_lrgs.graph.priors.record import record_priors
from pymc_lrgs.inputs.standardization import about_origin, covariate_factor
from pymc_lrgs.matrices import outer
from pymc_lrgs.priors import NORMAL_WIDTH
from pymc_lrgs.spec import Spec


def fixed_coefficients(spec: Spec) -> np.ndarray:
    """Give the (m, 1 + p) intercepts and slopes that a number fixes, with NaN for the others."""
    table = spec.table
    intercept_prior = spec.priors.intercept if spec.relation.intercept else 0
    intercepts = fixed_numbers(intercept_prior, [table.responses], "intercept")
    slopes = fixed_numbers(spec.priors.slope, [table.responses, table.covariates], "slope")
    return np.column_stack([intercepts, slopes])


def add_line_variables(builder: Builder) -> None:
    """Register the steps that choose the units and the start, and add the coefficients."""
    fixed = fixed_coefficients(builder.spec)

    def choose_start(builder: Builder) -> None:
        builder.start_at_least_squares(fixed)

    def add_coefficients(builder: Builder) -> tuple[str, ...]:
        _Coefficients(builder, fixed_intercepts=fixed[:, 0]).add()
        return builder.present("intercept", "slope")

    builder.at(Stage.STANDARD_UNITS, Builder.choose_standard_units)
    builder.at(Stage.START, choose_start)
    builder.at(Stage.RELATION, add_coefficients)
    builder.at(Stage.RECORD_PRIORS, record_priors)


class _Coefficients:
    """Reads the priors of the slope and the intercept, and adds those two variables."""

    def __init__(self, builder: Builder, fixed_intercepts: np.ndarray) -> None:
        self._builder = builder
        self._spec = builder.spec
        self._fixed_intercepts = fixed_intercepts  # (m,), NaN where free
        m = self._spec.table.m
        p = self._spec.table.p

        # A prior is either one distribution that is not normal, or is read entry by entry.
        self._not_normal: dict[str, Any] = {}
        self._entries: dict[str, ElementPriors] = {}
        for name, shape in (("slope", (m, p)), ("intercept", (m,))):
            prior = getattr(self._spec.priors, name)
            if is_nonconjugate(prior, shape, name):
                self._not_normal[name] = prior
                prior = None
            self._entries[name] = read_element_priors(builder, prior, name)

        # How the intercept's prior mean depends on the flattened slope, as (m, m p).
        self._intercept_on_slope = np.zeros((m, m * p))
        if self._spec.priors.coefficients is not None:
            self._split_joint_prior()

    def _split_joint_prior(self) -> None:
        """Write ``Priors(coefficients=...)`` as p(slope) p(intercept | slope).

        If the intercepts a and the slopes b are jointly normal with the covariance C, then

            a | b ~ N(mean_a + K (b - mean_b), C_aa - K C_ba),    K = C_ab C_bb^-1.
        """
        table = self._spec.table
        n_intercepts = 1 if self._spec.relation.intercept else 0  # for each response
        size = n_intercepts + table.p
        joint = self._spec.priors.coefficients
        moments = joint_moments(joint, (table.m * size,), "coefficients")
        if moments is None:
            raise TypeError("priors: coefficients must be pm.MvNormal.dist(mu, cov), of numbers.")
        mean, cov = moments
        # The joint vector has each response's intercept and then its slopes. a and b are masks.
        a = np.tile(np.arange(size) < n_intercepts, table.m)
        b = ~a
        regression = np.linalg.solve(cov[b][:, b], cov[b][:, a]).T  # K

        slope = self._entries["slope"]
        slope.normal[:] = True
        slope.mean = mean[b]
        slope.cov = cov[b][:, b]
        intercept = self._entries["intercept"]
        intercept.normal[:] = True
        intercept.mean = mean[a] - regression @ mean[b]  # at b = 0
        intercept.cov = cov[a][:, a] - regression @ cov[b][:, a]
        self._intercept_on_slope = regression

    def add(self) -> None:
        """Add the slope and then the intercept, whose prior depends on the slope.

        A coefficient is skipped if the model lacks it, or if another part has ``replaced`` it.
        """
        builder = self._builder
        for name, exists, add_with_normal_prior in (
            ("slope", self._spec.table.p > 0, self._add_slope),
            ("intercept", self._spec.relation.intercept, self._add_intercept),
        ):
            if not exists or name in builder.replaced:
                continue
            if name in self._not_normal:
                dims = self._spec.parameters[name].dims
                add_distribution(builder, self._not_normal[name], name, dims)
            elif self._entries[name].fixed.all():
                builder.derived(name, self._entries[name].value)
            else:
                add_with_normal_prior()

    def _gaussian_settings(self, name: str, default: np.ndarray) -> dict[str, Any]:
        """Give the fields of a `Gaussian` prior, and add the parents that it needs.

        The entries that have no prior of the user's get the precision ``default`` / NORMAL_WIDTH^2.
        """
        builder = self._builder
        entries = self._entries[name]
        center, scale = map(np.ravel, self._spec.parameters[name].center_and_scale(builder.scaling))

        precision = np.zeros(default.shape)
        if self._spec.priors._preset == "default":
            precision = np.where(outer(entries.default), NORMAL_WIDTH**-2 * default, 0.0)
        stated = np.ix_(entries.normal, entries.normal)
        precision[stated] = np.linalg.inv((entries.cov / outer(scale))[stated])

        if entries.fixed.any():
            builder.unnamed_input(f"{name}_fixed", entries.value)
        if entries.hierarchical.any():
            builder.unnamed_input(f"{name}_prior_mean", entries.hyper_mean)
            builder.unnamed_input(f"{name}_prior_sd", entries.hyper_sd)
        return {
            "mean": np.where(entries.normal, (entries.mean - center) / scale, 0.0),
            "precision": precision,
            "fixed": entries.fixed,
            "hierarchical": entries.hierarchical,
            "parents": builder.present(f"{name}_fixed", f"{name}_prior_mean", f"{name}_prior_sd"),
        }

    def _default_slope_precision(self, factor: np.ndarray) -> np.ndarray:
        """Give the default precision of the flattened slope, (m p, m p), times NORMAL_WIDTH^2.

        It has one block for each response. In standard units, with c = x_center / x_scale:

            free intercept:    R'R
            fixed intercept:   (R'R + c c') / (1 + max(d_x, d_y)^2)

        A line with a fixed intercept turns about x = 0, and R'R + c c' has the covariates' second
        moments about that point. Such a line may have to be steep to reach the data, so the divisor
        widens the prior. In it, d_x = |R'^-1 c| is the Mahalanobis distance from x = 0 to the
        data's centre, and d_y = |y_center - intercept| / y_scale.
        """
        scaling = self._builder.scaling
        x_distance = np.linalg.norm(np.linalg.solve(factor.T, scaling.x_center / scaling.x_scale))
        y_distances = abs(scaling.y_center - self._fixed_intercepts) / scaling.y_scale
        blocks = []
        for y_distance in y_distances:
            if np.isnan(y_distance):
                root = factor
            else:
                root = about_origin(factor, scaling) / np.hypot(1.0, max(y_distance, x_distance))
            blocks.append(root.T @ root)
        return block_diag(*blocks)

    def _add_slope(self) -> None:
        builder = self._builder
        start = builder.start
        p = self._spec.table.p
        # ``core`` has the points that set the default priors: all, unless a robust fit drops some.
        factor = covariate_factor(builder.core.table, builder.scaling)
        # A user who gives x_scale wants a prior that does not depend on the data, so R = I there.
        prior_factor = factor if self._spec.priors.x_scale is None else np.eye(p)
        settings = self._gaussian_settings("slope", self._default_slope_precision(prior_factor))

        fixed = self._entries["slope"].fixed
        options: dict[str, Any] = {"step": start.jitter[:, None]}
        if fixed.any():
            options.update(free=~fixed.reshape(start.slope.shape), fixed="slope_fixed")
        elif p > 1:
            # NUTS moves the slopes of the whitened covariates, which are nearly uncorrelated.
            if not np.isnan(self._fixed_intercepts).any():
                factor = about_origin(factor, builder.scaling)
            options["mixing"] = np.linalg.inv(factor).T
        builder.parameter(Gaussian, "slope", start.slope, options, **settings)

    def _add_intercept(self) -> None:
        """Add the intercept, whose prior and transform are in terms of the line's value at a pivot.

        The pivot is the covariates' centre, or zero if any intercept is fixed. The prior for
        response j applies to the line's value at some x_j, which is zero for a prior of the user's
        and the covariates' centre for the default. So the prior mean at the pivot gains
        slope_j @ (pivot - x_j). ``coupling`` is the matrix that takes the flattened slope to that
        gain, plus the K b of any joint prior.

        With z the line's value at the pivot, and with z and the flattened slope b in standard
        units, `Intercept` is the prior

            z | b ~ N(mean + coupling @ b, precision^-1).

        So ``coupling`` is converted from fit units to standard units as it is passed.
        """
        builder = self._builder
        scaling = builder.scaling
        start = builder.start
        entries = self._entries["intercept"]
        options: dict[str, Any] = {"step": start.jitter}
        if entries.fixed.any():
            pivot = np.zeros(scaling.p)
            options.update(free=~entries.fixed, fixed="intercept_fixed")
        else:
            pivot = scaling.x_center
            options["pivot"] = pivot

        settings = self._gaussian_settings("intercept", np.eye(self._spec.table.m))
        settings["parents"] += builder.present("slope")
        applies_at = np.where(entries.default[:, None], scaling.x_center, 0.0)  # (m, p)
        to_pivot = block_diag(*(pivot - applies_at)[:, None])  # (m, m p)
        coupling = self._intercept_on_slope + to_pivot
        builder.parameter(
            Intercept,
            "intercept",
            start.y_at_center + start.slope @ (pivot - scaling.x_center),
            options,
            coupling=coupling * scaling.slope_scale.ravel() / scaling.y_scale[:, None],
            slope_scale=scaling.slope_scale,
            **settings,
        )

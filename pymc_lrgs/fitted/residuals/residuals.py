"""A response's normal scores, seen as the residuals of a weighted regression with normal errors.

The *normal score* of point i is z_i = Phi^-1(the quantile of its measured response in its
predictive distribution, given its measured covariates), at one posterior draw. If the model is
right, the z_i are independent standard normals. The predictive distribution has the variance

    V_i = (intrinsic variance)_i + (what the errors of x and y add)_i.

The point's residual is e_i = z_i sqrt(V_i), and its weight is w_i = 1 / sqrt(V_i). A change f(x) of
the mean relation would move the scores by -w f(x), so the checks look for patterns of that form.

r is a response's index among the responses, and j = p + r its index among all variables. ``fixed``
holds the labels of the values that the model fixes, such as "slope[y, x]".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.relation import FittedFunction, FittedRelation, fitted_relation
from pymc_lrgs.fitted.residuals import expected
from pymc_lrgs.fitted.residuals.scores import (
    MOST_DRAWS,
    Scores,
    checks_of_parts,
    normal_scores,
    nuisance_draws,
    predictors_of,
)
from pymc_lrgs.fitted.residuals.statistics import TINY, orthonormal_basis
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.density import Densities
from pymc_lrgs.spec import Spec

# The most precise quarter of the points count equally in tests of the scatter, so that a few very
# precise ones cannot decide. The quarter is a convention.
_FULL_WEIGHT_QUANTILE = 0.75


@dataclass(frozen=True, eq=False, kw_only=True)
class Residuals:
    """The residuals of one response, in fit units, at the n points that have a score."""

    name: str
    spec: Spec  # of those points
    points: np.ndarray  # (n,): their indices in the whole table
    z: np.ndarray  # (draw, n)
    variance: np.ndarray  # (draw, n): V
    intrinsic: np.ndarray  # (draw, n): the part of V that is from the scatter
    from_y_errors: np.ndarray  # (n,): the part that is from the response's own errors
    x: np.ndarray  # (n, p): estimates of the true covariates, scaled to mean 0 and variance 1
    origin: np.ndarray  # (p,): where the covariates are zero, on the scale of ``x``
    mean: np.ndarray  # (n,): the fitted relation at those covariates
    design: np.ndarray  # (n, k): spans the changes that the fit was free to make to ``mean``
    fixed_scatter: bool
    fixed_intercept: bool  # also true of a line that has no intercept
    fixed_slopes: list[int]  # the covariates whose slopes are fixed
    # Whether the scores depend on random effects, or on the random quantile of a limit.
    has_latent_terms: bool = False
    # The posterior mean (intercept, *slopes), if York's chi-square applies: see `_york_line`.
    york_line: np.ndarray | None = None

    @property
    def table(self) -> Table:
        return self.spec.table

    @property
    def values(self) -> np.ndarray:
        """The (draw, n) residuals e."""
        return self.z * np.sqrt(self.variance)

    @cached_property
    def weight(self) -> np.ndarray:
        """The (n,) weights w, from the posterior mean of V."""
        return self.variance.mean(axis=0) ** -0.5

    @cached_property
    def scatter_weight(self) -> np.ndarray:
        """The (n,) weights for tests of the scatter: min(w^2 / its upper quartile, 1).

        Adding dV to the true variance multiplies the mean of |z| by about 1 + dV / (2 V). So a
        point's sensitivity to the scatter is in proportion to 1 / V = w^2.
        """
        precision = self.weight**2
        return np.minimum(precision / np.quantile(precision, _FULL_WEIGHT_QUANTILE), 1.0)

    @cached_property
    def from_errors(self) -> np.ndarray:
        """The (n,) variances that there would be with no scatter."""
        return np.median(self.variance - self.intrinsic, axis=0).clip(0)

    def basis(self, *columns: np.ndarray) -> np.ndarray:
        """Give an orthonormal basis (n, rank) of w times the columns of the design, and these."""
        return orthonormal_basis(self.weight[:, None] * np.column_stack([self.design, *columns]))


def response_residuals(fit: Fit) -> list[Residuals]:
    """Give the residuals of each response that can be scored.

    A `FittedFunction` is a function of the user's that gives the true responses' whole
    distribution. Every other relation gives only their mean.
    """
    fitted = fitted_relation(fit)
    if isinstance(fitted, FittedFunction):
        return _of_true_responses(fitted)
    # By a response's index j, the variables whose measurements it is predicted from.
    predictors = {j: known for j, known in predictors_of(fit).items() if j >= fit.table.p}
    # The nuisances are the parameters of the population, the effects and the errors.
    values = fitted.values | nuisance_draws(fit)
    population = fit.spec.population.report(fit)
    if population.urn_suits_checks():
        values |= population.prior_of_fitted_points()
    else:  # any true covariates that were sampled are given, and the scores are still normal
        values |= fit.parameter_draws("x_true")
    spec = replace(fit.spec, relation=fitted.relation)  # which has any function of the user's
    by_response = normal_scores(fit, spec, values, predictors)
    fixed = fixed_labels(fit)
    return [_as_residuals(fitted, scores, fixed) for scores in by_response]


def is_fixed(fixed: set[str], field: str, entry: str | tuple[str, str]) -> bool:
    """Say whether an entry of the "intercept", "slope" or "scatter" is among the fixed labels.

    The entry is a response's name, or (response, covariate) for a slope.
    """
    if isinstance(entry, str):
        return f"{field}[{entry}]" in fixed
    y, x = entry
    return f"slope[{y}, {x}]" in fixed or f"offset[{y}, {x}]" in fixed  # the latter of a category


def _as_residuals(fitted: FittedRelation, scores: Scores, fixed: set[str]) -> Residuals:
    """Join one response's scores to the variances, covariates and design that the checks need."""
    fit = fitted.fit
    spec = scores.predictive.spec
    table = spec.table
    j = scores.predictive.variable
    r = j - table.p

    # Each true x is estimated as centre + (measured - centre) spread^2 / (spread^2 + error^2), with
    # the centre and spread of the true values. ``offset`` (n,) is the random effects' mean shift.
    x = expected.shrunk_covariates(table)
    mean, design = expected.mean_and_design(fitted, x, r)
    effects = Densities(spec).additions(scores.values, np.arange(table.n))
    offset, intrinsic = expected.offset_and_scatter(spec.relation, scores.values, effects, x, r)

    y_errors = table.error_sd[:, j]
    variance = scores.variance
    if not expected.errors_are_normal(table, j):
        # The size of such an error may depend on the measured value. Weights that did so would be
        # correlated with z, so V is recomputed with the errors expected at the fitted mean.
        at_mean = expected.with_expected_errors(table, j, mean + offset)
        y_errors = at_mean.error_sd[:, j]
        variance = _predictive_variance(scores, at_mean, mean + offset)

    fixed_intercept = False
    fixed_slopes = []
    if fit.relation.linear:
        fixed_intercept = is_fixed(fixed, "intercept", scores.name) or not fit.relation.intercept
        for k, covariate in enumerate(table.covariates):
            if is_fixed(fixed, "slope", (scores.name, covariate)):
                fixed_slopes.append(k)

    standardised, origin = _standardised(x)
    return Residuals(
        name=scores.name,
        spec=spec,
        points=scores.points,
        z=scores.z,
        variance=variance,
        intrinsic=np.minimum(intrinsic, variance),
        from_y_errors=y_errors**2,
        x=standardised,
        origin=origin,
        mean=mean,
        design=design,
        fixed_scatter=is_fixed(fixed, "scatter", scores.name),
        fixed_intercept=fixed_intercept,
        fixed_slopes=fixed_slopes,
        has_latent_terms=_has_any(effects) or bool(table.limits.any()),
        york_line=_york_line(fit, table, r),
    )


def _has_any(effects: Additions) -> bool:
    """Say whether there are random effects, on the true values or on the measurements."""
    on_truth = (effects.height, effects.slope, effects.scatter, effects.covariates)
    on_measurements = (effects.shift, effects.log_gain)
    return any(effect is not None for effect in on_truth + on_measurements)


def _predictive_variance(scores: Scores, table: Table, at: np.ndarray) -> np.ndarray:
    """Give the (draw, n) variances V that the errors of another table would give.

    ``tails_at`` gives the predictive chances that the response lies above and below the (n,) values
    ``at``, and the predictive variance. Only the variance is kept.
    """
    spec = replace(scores.predictive.spec, table=table)
    predictive = replace(scores.predictive, spec=spec, values=scores.values)
    variance = predictive.tails_at(at).variance
    # `tails_at` may thin the draws further. Repeat its draws to match those of the scores.
    n_draws = len(scores.z)
    return variance[np.arange(n_draws) * len(variance) // n_draws]


def _york_line(fit: Fit, table: Table, r: int) -> np.ndarray | None:
    """Give response r's posterior mean (intercept, *slopes), or None unless York's model holds.

    In York's model, each measured y - a - B x is normal about zero, for the intercept a and the
    slopes B. That needs a line, normal errors (``table.raw`` is None), no limits or missing values,
    and no part of the model that changes the points' distribution in another way.
    """
    variables = [*range(table.p), table.p + r]
    is_normal = table.raw is None and table.detected[:, variables].all()
    if not (fit.relation.linear and is_normal):
        return None
    if not all(checks.allows_york() for checks in checks_of_parts(fit)):
        return None
    line = fit.line_draws()
    return np.r_[line["intercept"][:, r].mean(), line["slope"][:, r].mean(axis=0)]


def _standardised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale (n, p) covariates to mean 0 and variance 1, and say where zero then lies.

    A column that is constant becomes zero.
    """
    mean = x.mean(axis=0)
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    return (x - mean) / spread, -mean / spread


def _of_true_responses(fitted: FittedFunction) -> list[Residuals]:
    """Score the true responses in the distribution that the user's function gives them.

    They are parameters of such a model. Nothing is known of its form, so the points get equal
    weights and the design is that of a straight line.
    """
    quantiles = fitted.quantiles(MOST_DRAWS)  # (draw, n, m)
    if quantiles is None:
        return []
    spec = fitted.fit.spec
    n = spec.table.n
    z = special.ndtri(quantiles.clip(TINY, 1 - 1e-16))
    x, origin = _standardised(expected.shrunk_covariates(spec.table))
    return [
        Residuals(
            name=name,
            spec=spec,
            points=np.arange(n),
            z=z[..., r],
            variance=np.ones(z.shape[:2]),
            intrinsic=np.ones(z.shape[:2]),
            from_y_errors=np.zeros(n),
            x=x,
            origin=origin,
            mean=np.zeros(n),
            design=np.column_stack([np.ones(n), x]),
            fixed_scatter=False,
            fixed_intercept=False,
            fixed_slopes=[],
        )
        for r, name in enumerate(spec.table.responses)
    ]

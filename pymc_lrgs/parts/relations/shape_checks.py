"""The checks that the mean and the scatter follow x as the relation says.

One response's `Residuals` hold:

    z         (draw, n) normal scores, independent standard normals if the model is right;
    weight    w = 1 / (each point's predictive standard deviation);
    values    the residuals z / w, about the fitted relation ``mean``;
    x         (n, p) covariates, scaled to mean 0 and variance 1;
    design    columns that span the changes which the fit was free to make to the relation.

``basis(*columns)`` is an orthonormal basis of w times the design and any further columns.
``scatter_weight`` is min(w^2 / its upper quartile, 1), a point's sensitivity to the scatter.

A statistic has one value for each posterior draw, and `two_sided` reduces those to one p-value.
``along(y, x)`` is the label of a test of response y against covariate x. A `Finding` has the labels
that ``failed``, worst first, and the `Residuals` that it concerns as its ``response``.

Where a check makes several tests, each has a share of its level, and its p-value is divided by that
share (a weighted Bonferroni correction). The shares are conventions, which favour the simplest
fault. After a failure, `explain` refits the residuals with the fault allowed for, and `best` takes
the refit that lowers the penalised deviance most.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_lrgs.fitted.advice import given_keywords, priors_freeing
from pymc_lrgs.fitted.checks import Advice, Check
from pymc_lrgs.fitted.findings import (
    CHANGING_SCATTER,
    COMMON_LEVEL,
    CURVATURE,
    Finding,
    PValues,
    along,
)
from pymc_lrgs.fitted.residuals.explanations import (
    PENALTY,
    Explanation,
    best,
    least_squares_residuals,
    refit,
    trend_covariates,
)
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import (
    TINY,
    centred_ranks,
    orthogonal_part,
    size_trend,
    two_sided,
)
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.relations.advice import (
    advise_curve,
    advise_interaction,
    advise_wider_break,
    built_in_call,
    fitted_call,
    product_by_hand,
)
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.spec import Spec

_MOST_DEGREE = len(POWER_NAMES)  # of a Polynomial
_SHARES_OF_POWERS = (0.75, 0.25)  # for the two lowest powers of a covariate that were not fitted
_SHARE_OF_A_PRODUCT = 0.5  # these and the powers' shares are then scaled to add up to 1
_MOST_CROSSED = 5  # covariates: with more, their many products would leave each test no power
_SHARE_OF_TREND = 0.8  # for a scatter that rises or falls along x
_SHARE_OF_BOTH_ENDS = 0.2  # for a scatter that differs between the middle and both ends
_TRIAL_BREAKS = 25  # at quantiles of x, and as many again evenly spaced: a rough search is enough
_FEWEST_BEYOND_A_BREAK = 4  # points, so that no line is fitted to only one or two


class Curvature(Check):
    """Do the residuals bend?"""

    name = CURVATURE
    level = COMMON_LEVEL

    def is_moot(self) -> bool:
        return self.spec.table.p == 0

    def test(self, residuals: Residuals) -> PValues:
        """Test for a part of z along further basis functions f(x), as in Ramsey's RESET.

        Those are two more powers of each covariate, and the products of covariates. The statistic
        is T = z . u, which is standard normal. u is the unit vector along the part of w f outside
        the design, a straight line and the lower powers.
        """
        line = residuals.basis(np.ones(residuals.table.n), residuals.x)
        tests = []  # each has a label, u, and a share of the level
        for name, x in zip(residuals.table.covariates, residuals.x.T, strict=True):
            directions = _next_powers(line, residuals.weight, x)
            for direction, share in zip(directions, _SHARES_OF_POWERS, strict=False):
                tests.append((along(residuals.name, name), direction, share))
        for label, product in _product_columns(residuals).items():
            outside = orthogonal_part(line, residuals.weight * product)
            if outside is not None:
                tests.append((label, outside, _SHARE_OF_A_PRODUCT))

        all_shares = sum(share for _, _, share in tests)
        p_values: PValues = {}
        for label, direction, share in tests:
            p_value = two_sided(residuals.z @ direction) * all_shares / share
            p_values[label] = min(p_values.get(label, 1.0), p_value)
        return p_values

    def explain(self, residuals: Residuals) -> Explanation:
        """Refit with the best curve, and with each product of covariates. Give the best refit."""
        curve = min(_candidate_curves(residuals), key=lambda curve: curve.deviance)
        choices = [curve.columns, *([product] for product in _product_columns(residuals).values())]
        return best(refit(residuals, columns=choice) for choice in choices)

    def advise(self, finding: Finding) -> Advice:
        """Give the first of these remedies that applies.

        1. The worst failure is of a product of covariates: add that interaction.
        2. The relation is the user's own function: give it another term.
        3. The user confined a break by ``between``: drop that range.
        4. No candidate curve can do more than the fitted relation: write a ``Curve``.
        5. Otherwise take, of the candidates that can do more, the one with the least deviance.
        """
        spec = self.spec
        residuals = finding.response
        seen = f"The residuals bend: {', '.join(finding.failed)}."
        also = "Selection that the model was not told of also bends a relation."
        product = _products(residuals).get(finding.failed[0])
        if product:
            return Advice(seen, advise_interaction(spec, product) or product_by_hand(spec))
        if not spec.relation.built_in:
            return Advice(seen, f"Give your function another term, or narrow the range. {also}")
        if "between" in given_keywords(spec, "relation"):
            return Advice(seen, f"The break may lie outside its range. {advise_wider_break(spec)}")
        curves = [curve for curve in _candidate_curves(residuals) if curve.is_new_to(spec)]
        if not curves:
            return Advice(seen, f"Write the relation as a Curve, or narrow the range. {also}")
        degree = min(curves, key=lambda curve: curve.deviance).degree
        relation = built_in_call(spec, degree)
        return Advice(seen, f"{advise_curve(spec, 'Narrow the range', relation=relation)} {also}")


def _next_powers(basis: np.ndarray, weight: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """Give orthonormal directions of w x^k, for the two lowest k > 1 outside a basis."""
    n_wanted = len(_SHARES_OF_POWERS)
    directions: list[np.ndarray] = []
    for power in range(2, _MOST_DEGREE + n_wanted + 1):
        direction = orthogonal_part(basis, weight * x**power)
        if direction is None:
            continue
        directions.append(direction)
        if len(directions) == n_wanted:
            break
        basis = np.column_stack([basis, direction])
    return directions


def _product_columns(residuals: Residuals) -> dict[str, np.ndarray]:
    """Give the (n,) values of the `_products`, by label."""
    x = residuals.x
    return {label: x[:, i] * x[:, j] for label, (i, j) in _products(residuals).items()}


def _products(residuals: Residuals) -> dict[str, tuple[int, int]]:
    """Give, by label, the pairs of two numeric covariates, or of two columns of 0 and 1.

    A numeric covariate times a category's column is a slope that differs by category, which has its
    own check. So those products are left out.
    """
    names = residuals.table.covariates
    numeric = residuals.table.numeric
    if len(names) > _MOST_CROSSED:
        return {}
    return {
        along(residuals.name, f"{names[i]} and {names[j]}"): (i, j)
        for i, j in combinations(range(len(names)), 2)
        if (i in numeric) == (j in numeric)
    }


class _Curve(NamedTuple):
    """A curve that might describe a response."""

    degree: int | None  # of a polynomial, or None for a broken line
    columns: list[np.ndarray]  # the basis functions that it adds to a straight line
    deviance: float  # rough, and with a penalty for each column

    def is_new_to(self, spec: Spec) -> bool:
        """Say whether it can do what the fitted relation cannot."""
        if self.degree is None:
            return not (spec.relation.has_break or spec.relation.products)
        return self.degree > spec.relation.degree


def _candidate_curves(residuals: Residuals) -> list[_Curve]:
    """Fit each polynomial, and a broken line, to the fitted relation plus its residuals.

    The fits are by weighted least squares. A broken line bends along the first covariate. With S a
    curve's weighted sum of squares, the noise variance is estimated as min(S) / (n - p - 1), and

        deviance = S / (noise variance) + PENALTY (number of columns beyond a straight line).
    """
    table = residuals.table
    x = residuals.x[:, table.numeric]
    y = residuals.values.mean(axis=0) + residuals.mean - residuals.mean.mean()
    precision = residuals.weight**2
    line = np.column_stack([np.ones(table.n), residuals.x])

    def sum_of_squares(columns: list[np.ndarray]) -> float:
        e = least_squares_residuals(y[None], np.column_stack([line, *columns]), precision)[0]
        return e**2 @ precision

    bases: dict[int | None, list[np.ndarray]] = {}
    for degree in range(2, _MOST_DEGREE + 1):
        bases[degree] = [column**power for column in x.T for power in range(2, degree + 1)]
    if 0 in table.numeric and table.n > 2 * _FEWEST_BEYOND_A_BREAK:
        first = x[:, 0]
        at = min(_trial_breaks(first), key=lambda at: sum_of_squares([(first - at).clip(0)]))
        # The second column is minus the derivative of the first by ``at``, so the break can move.
        bases[None] = [(first - at).clip(0), (first > at).astype(float)]

    sums = {degree: sum_of_squares(columns) for degree, columns in bases.items()}
    mean_square = max(min(sums.values()) / max(table.n - line.shape[1], 1), TINY)
    return [
        _Curve(degree, columns, sums[degree] / mean_square + PENALTY * len(columns))
        for degree, columns in bases.items()
    ]


def _trial_breaks(x: np.ndarray) -> np.ndarray:
    """Give positions to try for a break, which leave a few points on either side."""
    inner = np.sort(x)[_FEWEST_BEYOND_A_BREAK - 1 : len(x) - _FEWEST_BEYOND_A_BREAK + 1]
    at_quantiles = inner[evenly(len(inner), _TRIAL_BREAKS)]
    return np.r_[at_quantiles, np.linspace(inner[0], inner[-1], _TRIAL_BREAKS)]


class ChangingScatter(Check):
    """Does the size of the residuals change along a covariate, or towards both of its ends?"""

    name = CHANGING_SCATTER
    level = COMMON_LEVEL

    def is_moot(self) -> bool:
        return self.spec.table.p == 0

    def test(self, residuals: Residuals) -> PValues:
        """Regress |z| on each covariate's centred ranks, and separately on their squares.

        `size_trend` gives each slope as a standard normal statistic. Its p-value is divided by its
        share, and multiplied by the number of covariates. The smaller of the two is kept.
        """
        table = residuals.table
        p_values: PValues = {}
        for name, x in zip(table.covariates, residuals.x.T, strict=True):
            label = along(residuals.name, name)
            ranks = centred_ranks(x)
            for shape, share in ((ranks, _SHARE_OF_TREND), (ranks**2, _SHARE_OF_BOTH_ENDS)):
                trend = size_trend(residuals.z, residuals.scatter_weight, shape)
                if trend is not None:
                    p_value = two_sided(trend) * table.p / share
                    p_values[label] = min(p_values.get(label, 1.0), p_value)
        return p_values

    def explain(self, residuals: Residuals) -> Explanation:
        """Let the log variance be linear in the covariates, or quadratic."""
        linear = trend_covariates(residuals)
        quadratic = np.hstack([linear, linear[:, residuals.table.numeric] ** 2])
        return best(refit(residuals, trends=trends) for trends in (linear, quadratic))

    def advise(self, finding: Finding) -> Advice:
        """Advise ``scatter_trend=True`` and a free scatter, if a trend can be added."""
        seen = f"The size of the residuals changes: {', '.join(finding.failed)}."
        split_the_range = "Fit parts of the range by themselves"
        if self.fit.samples_true_responses:
            return Advice(seen, "Let the width in your function depend on x.")
        if self.spec.relation.has_scatter_trend:
            return Advice(seen, f"One trend does not describe it. {split_the_range}.")
        changes = {"relation": fitted_call(self.spec).with_keywords(scatter_trend=True)}
        if finding.response.fixed_scatter:
            priors = priors_freeing(self.fit, "scatter", [finding.response.name])
            if priors is not None:
                changes["priors"] = priors
        harm = "The scatter is then an average, and the slope's error may be off."
        return Advice(seen, f"{harm} {advise_curve(self.spec, split_the_range, **changes)}")

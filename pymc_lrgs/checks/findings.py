"""Run the checks of the relation, and find which of those that fail explain which others."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_lrgs.checks import explanations
from pymc_lrgs.checks.explanations import CLEARLY_BETTER, PENALTY, Explanation, best, refit
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals import chi_square, departures
from pymc_lrgs.fitted.residuals.scores import Residuals, response_scores
from pymc_lrgs.parameters import OF_ERRORS
from pymc_lrgs.parts.effects import amplitude_checks as effects
from pymc_lrgs.parts.effects import residual_checks as clusters

OVERSTATED, UNDERSTATED = "overstated errors", "understated errors"
CURVATURE, CHANGING_SCATTER, HEAVY_TAILS = "curvature", "changing scatter", "heavy tails"
FIXED_SLOPE, FIXED_INTERCEPT = "fixed slope", "fixed intercept"
REPEATED_OBJECTS, SHARED_ERRORS = "repeated objects", "shared errors"
DIFFERING_SLOPES, DIFFERING_SCATTERS = "differing slopes", "differing scatters"
GROUP_OFFSETS, POPULATION_FIT = "group offsets", "population fit"
# Together they fail about one sound fit in thirty. Tails are hardest to see.
_LEVELS = dict.fromkeys((OVERSTATED, CURVATURE, CHANGING_SCATTER, POPULATION_FIT), 0.005)
_LEVELS |= {HEAVY_TAILS: 0.012, UNDERSTATED: 0.01}
_OTHER_LEVEL = 0.004
_STILL_THERE = 0.02  # errors are called overstated if the p-value stays below this


def _of_understated(own: Residuals) -> Explanation:
    """Free the scatter, unless a factor on the errors fits clearly better."""
    freed, scaled = refit(own, frees_scatter=True), explanations.of_errors(own, False)
    return scaled if scaled.gain > freed.gain + CLEARLY_BETTER else freed


def _of_clusters(patterns: Callable[[Residuals], dict[str, clusters.Clusters]]) -> Callable:
    def explain(own: Residuals) -> Explanation:
        usable = [each for each in patterns(own).values() if each.pattern.any()]
        return best(*(explanations.of_clusters(own, each) for each in usable))

    return explain


Test = Callable[[Residuals], dict[str, float]]
# Each check's test, and the fit of its fault.
_OF_RESIDUALS: dict[str, tuple[Test, Callable[[Residuals], Explanation]]] = {
    OVERSTATED: (
        chi_square.overstated_errors,
        lambda own: explanations.of_errors(own, frees_scatter=bool(own.intrinsic.any())),
    ),
    UNDERSTATED: (chi_square.understated_errors, _of_understated),
    CURVATURE: (departures.curvature, explanations.of_curvature),
    CHANGING_SCATTER: (departures.changing_scatter, explanations.of_changing_scatter),
    HEAVY_TAILS: (departures.heavy_tails, lambda own: refit(own, outliers=True)),
    FIXED_SLOPE: (departures.fixed_slopes, explanations.of_fixed_slopes),
    FIXED_INTERCEPT: (
        departures.fixed_intercept,
        lambda own: refit(own, [np.ones(own.spec.table.n)]),
    ),
    REPEATED_OBJECTS: (clusters.repeated_objects, _of_clusters(clusters.by_object)),
    DIFFERING_SLOPES: (clusters.differing_slopes, _of_clusters(clusters.by_slope)),
    DIFFERING_SCATTERS: (clusters.differing_scatters, explanations.of_differing_scatters),
    SHARED_ERRORS: (clusters.shared_by_group, _of_clusters(clusters.by_shared_mode)),
}


@dataclass(eq=False)
class Finding:
    """What one check found in one variable."""

    check: str
    p_values: dict[str, float]  # by what was looked at, and corrected for the number of variables
    residuals: Residuals | None = None
    explanation: Explanation | None = None  # of the residuals, if they failed it
    explained_by: str | None = None  # the check whose fault accounts for what this one saw
    rivals: list[str] = field(default_factory=list)  # checks whose faults would look the same
    alike: list["Finding"] = field(default_factory=list)  # its failures in other responses

    @property
    def p_value(self) -> float:
        return min(self.p_values.values())

    @property
    def failed(self) -> list[str]:
        """What failed, worst first."""
        level = _LEVELS.get(self.check, _OTHER_LEVEL)
        failing = {label: p for label, p in self.p_values.items() if not p >= level}
        return sorted(failing, key=failing.__getitem__)

    @property
    def gain(self) -> float:
        """How much its fault would lower the deviance, by which failed checks are ranked."""
        if self.explanation:
            return self.explanation.gain
        return float(special.chdtri(1, max(self.p_value, 1e-300))) - PENALTY

    @property
    def remains(self) -> bool:
        """Whether it would still fail after its own fault was allowed for."""
        return bool(Finding(self.check, _left_by(self, self.check)).failed)

    @property
    def is_singled_out(self) -> bool:
        return bool(self.failed) and not (self.explained_by or self.rivals)


def corrected(p_values: dict[str, float], count: int) -> dict[str, float]:
    return {label: float(min(chance * count, 1.0)) for label, chance in p_values.items()}


def _left_by(found: Finding, check: str) -> dict[str, float]:
    """Give a check's p-values in what the fault of another leaves of the residuals."""
    assert found.explanation is not None
    return _OF_RESIDUALS[check][0](found.explanation.left) or {"": 1.0}


def _weigh(findings: list[Finding], own: Residuals, count: int) -> None:
    """Run each failed check of one response again, on what the likeliest fault leaves."""
    for each in findings:
        each.explanation = _OF_RESIDUALS[each.check][1](own)
    if plain := next((each.explanation for each in findings if each.check == UNDERSTATED), None):
        # Any freedom lowers a chi-square that is too large, so it must add to a free scatter.
        for each in findings:
            if each.explanation and each.check != UNDERSTATED:
                more = _OF_RESIDUALS[each.check][1](plain.left).gain - CLEARLY_BETTER / 2
                each.explanation = each.explanation._replace(gain=plain.gain + more)
    first, *others = sorted(findings, key=lambda each: -each.gain)
    for other in others:
        again = Finding(other.check, corrected(_left_by(first, other.check), count))
        if again.failed:
            continue
        is_close = first.gain - other.gain < CLEARLY_BETTER and first.check != UNDERSTATED
        if is_close and not Finding(first.check, _left_by(other, first.check)).failed:
            first.rivals.append(other.check)
            other.rivals.append(first.check)
            continue
        other.explained_by = first.check
        # A chi-square that is too large stays so, whatever made it so.
        if other.check != UNDERSTATED:
            other.p_values = again.p_values
    for each in findings:
        # Far from x = 0, a wrong slope shows mostly as an offset.
        if (
            each.check == FIXED_INTERCEPT
            and each.is_singled_out
            and own.fixed_slopes
            and explanations.of_fixed_slopes(own).gain > each.gain - CLEARLY_BETTER
        ):
            each.rivals.append(FIXED_SLOPE)
        # The scatter may change too little to be seen by itself, or have been fixed too high.
        if each.check == OVERSTATED and each.is_singled_out:
            if (
                chi_square.too_small_overall(replace(own, fixed=own.fixed - {"scatter"}))
                < _STILL_THERE
            ):
                continue
            changing = explanations.of_changing_scatter(own, both_ends=False).left
            if min(chi_square.overstated_errors(changing).values()) > _STILL_THERE:
                each.rivals.append(CHANGING_SCATTER)


def has_fitted_errors(fit: Fit) -> bool:
    """Say whether a parameter of the errors is free to take up any excess in the residuals."""
    return any(np.ptp(draws, axis=0).any() for draws in fit.draws_by_prefix(*OF_ERRORS).values())


def _of_response(fit: Fit, own: Residuals, count: int) -> list[Finding]:
    skipped = [OVERSTATED] * fit.bare_function + [UNDERSTATED] * has_fitted_errors(fit)
    tested = {name: test(own) for name, (test, _) in _OF_RESIDUALS.items() if name not in skipped}
    found = [Finding(name, corrected(p, count), own) for name, p in tested.items() if p]
    if failed := [each for each in found if each.failed]:
        _weigh(failed, own, count)
    if slopes := effects.mean_slopes(fit, own):
        found.append(Finding(FIXED_SLOPE, corrected(slopes, count), own))
    if effects.has_pooled_offsets(fit):
        offsets = effects.PooledOffsets(fit, own)
        tested = {
            GROUP_OFFSETS: offsets.trends(fixed=False),
            FIXED_SLOPE: offsets.trends(fixed=True),
        }
        tested[FIXED_INTERCEPT] = offsets.mean()
        found += [Finding(name, corrected(p, count), own) for name, p in tested.items() if p]
    return found


def findings_of(fit: Fit) -> list[Finding]:
    """Run every check of the relation that applies, on each response."""
    residuals = [] if fit.needs_model else response_scores(fit)
    found = [each for own in residuals for each in _of_response(fit, own, len(residuals))]
    # A size that is far too small holds the amplitudes back, and shows in the residuals instead.
    in_residuals = any(each.check == SHARED_ERRORS and each.failed for each in found)
    if fit.spec.effects.shared and "shared_error" in fit.posterior and not in_residuals:
        found.append(Finding(SHARED_ERRORS, corrected(effects.shared_amplitudes(fit), 1)))
    return found

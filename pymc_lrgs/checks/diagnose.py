"""``diagnose``: every check of a fit, in one table."""

import re
import textwrap

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrgs._compat import Result
from pymc_lrgs.checks import findings as checks
from pymc_lrgs.checks.advice import advice_on, wider_break
from pymc_lrgs.checks.changes import Changes
from pymc_lrgs.checks.findings import Finding, corrected, findings_of, has_fitted_errors
from pymc_lrgs.checks.influence import NOTABLE_INFLUENCE, confounded, influences
from pymc_lrgs.diagnostics import COARSE, GOOD_ESS, GOOD_R_HAT, bulk_ess, never_moved, r_hat
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.relation import NEEDS_MODEL
from pymc_lrgs.fitted.reported import reported_series, split_label
from pymc_lrgs.fitted.residuals.departures import misfit
from pymc_lrgs.fitted.residuals.drawn import unscored_variables
from pymc_lrgs.fitted.residuals.scores import covariate_scores
from pymc_lrgs.parts.effects.amplitude_checks import has_pooled_offsets
from pymc_lrgs.parts.effects.residual_checks import divisions_with_one_slope, object_codes
from pymc_lrgs.storage import read_fit
from pymc_lrgs.waiting import reporting

Row = tuple[bool, float, str, str]
_COLUMNS = ("passed", "statistic", "measure", "advice")
_NOT_CHECKED = "Not checked"


class Diagnosis(pd.DataFrame):
    """A DataFrame that prints its advice in full."""

    @property
    def _constructor(self) -> type["Diagnosis"]:
        return Diagnosis

    def _shown(self) -> pd.DataFrame:
        """Give a copy in which a check that could not be made does not read as passed."""
        table = pd.DataFrame(self).copy()
        if {"passed", "advice"} <= set(table.columns):
            skipped = table["advice"].astype(str).str.startswith(_NOT_CHECKED)
            table["passed"] = table["passed"].astype(object).mask(skipped, "not checked")
        return table

    def __repr__(self) -> str:
        if "advice" not in self.columns or self.columns.size == 1:
            return pd.DataFrame(self).to_string()
        table = self._shown().drop(columns="advice")
        lines = [table.to_string(float_format="{:.4g}".format, na_rep="")]
        notes = [f"{check}: {advice}" for check, advice in self["advice"].items() if advice]
        return "\n\n".join(lines + list(map(_wrapped, notes)))

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return self._shown().to_html(na_rep="")


def _wrapped(note: str) -> str:
    """Wrap text, but keep what is between backticks on one line so that it can be copied."""
    joined = re.sub("`[^`]*`", lambda code: code[0].replace(" ", "\0"), note)
    return textwrap.fill(joined, 88, break_long_words=False, break_on_hyphens=False).replace(
        "\0", " "
    )


def _not_checked(reason: str) -> Row:
    return True, np.nan, "", f"{_NOT_CHECKED}: {reason}."


def _convergence(fit: Fit, series: dict[str, np.ndarray]) -> Row:
    fixed = fixed_labels(fit, series)
    if stuck := [label for label in series if label not in fixed and never_moved(series[label])]:
        advice = (
            f"A chain never moved in {', '.join(stuck)}, so its values mean nothing. The model may "
            "be impossible where it starts: check what you fixed, and the priors' bounds."
        )
        return False, np.inf, "R-hat", advice
    moving = [draws for label, draws in series.items() if label not in fixed]
    worst = np.max([r_hat(draws) for draws in moving], initial=1.0)
    least = np.min([bulk_ess(draws) for draws in moving], initial=np.inf)
    notes = []
    if not (worst < GOOD_R_HAT and least >= GOOD_ESS):
        notes.append(
            f"R-hat reaches {worst:.3f} and ESS falls to {least:.0f}; they should be below "
            f"{GOOD_R_HAT} and above {GOOD_ESS}. Take more draws, or use sample(target_ess=...)."
        )
        if "outlier_scale" in fit.parameters and worst > 1.1:
            notes.append(
                "The chains may disagree on which points are outliers, and then the data allow "
                "more than one line: compare summary(idata.sel(chain=[c])) for each chain."
            )
    if fit.coarse:
        notes.append(COARSE)
    if fit.diverged:
        notes.append("Over 1% of the NUTS steps diverged. Raise target_accept.")
    return not notes, worst, "R-hat", " ".join(notes)


def _priors(fit: Fit, series: dict[str, np.ndarray]) -> Row:
    if not (shifts := influences(fit, series)):
        return _not_checked("this result does not hold its priors")
    driven = ", ".join(label for label, size in shifts.items() if size > NOTABLE_INFLUENCE)
    advice = (
        f"The priors set much of {driven}. If you meant that, say so with the result. Otherwise "
        "widen them, with your own distributions or a larger Priors(y_scale=...), and see what "
        "moves. If the answer keeps moving, the data do not measure it."
    )
    if "break_point" in driven:
        advice = f"The break's range sets much of {driven}. {wider_break(Changes(fit))}"
    notes = [advice] * bool(driven) + [
        f"The data cannot tell {label} from {' and '.join(others)}, so its prior sets them. Give "
        "it a number or a prior that you can defend, and say so with the result."
        for label, others in confounded(fit, series).items()
    ]
    return not notes, max(shifts.values()), "shift in sigma", " ".join(notes)


def _left_out(fit: Fit, among: tuple[str, ...]) -> str:
    """Say which of these variables have no scores because of their draws, if any do."""
    names = [fit.spec.table.names[j] for j in unscored_variables(fit.spec.table)]
    listed = ", ".join(name for name in names if name in among)
    return listed and (
        f"the Samples of {listed} are not normal, so they do not say how a repeated measurement "
        "would fall"
    )


def _row(fit: Fit, found: list[Finding], left_out: str) -> Row:
    """Join what one check found in each variable, with the likeliest cause first."""
    failed = sorted((each for each in found if each.failed), key=lambda each: -each.gain)
    for each in failed:
        each.alike = [other for other in failed if other is not each and other.residuals]
    # Both the residuals and the groups' offsets may speak against one fixed value.
    notes = list(dict.fromkeys(advice_on(fit, each) for each in failed))
    if not failed and (causes := [each.explained_by for each in found if each.explained_by]):
        notes = [f'It passes once "{causes[0]}" is allowed for.']
    notes += [f"Checked only in part: {left_out}."] * bool(left_out)
    return not failed, min(each.p_value for each in found), "p-value", " ".join(notes)


def _of_the_relation(fit: Fit, series: dict[str, np.ndarray]) -> list[str]:
    """List the checks that every fit has, and then those of the features that this one has."""
    spec, groups = fit.spec, fit.spec.effects.groups
    fixed = {split_label(label)[0] for label in fixed_labels(fit, series) if fit.relation.linear}
    further = {
        checks.FIXED_SLOPE: fixed & {"slope", "offset"},
        checks.FIXED_INTERCEPT: "intercept" in fixed
        or (fit.relation.linear and "intercept" not in fit.parameters),
        checks.REPEATED_OBJECTS: object_codes(spec.table) is not None,
        checks.DIFFERING_SLOPES: divisions_with_one_slope(spec),
        checks.DIFFERING_SCATTERS: groups and not groups.scatters,
        checks.GROUP_OFFSETS: has_pooled_offsets(fit) and spec.table.p,
        checks.SHARED_ERRORS: spec.effects.shared,
    }
    always = checks.OVERSTATED, checks.UNDERSTATED, checks.CURVATURE, checks.CHANGING_SCATTER
    return [*always, checks.HEAVY_TAILS, *(name for name, applies in further.items() if applies)]


def _why_not(fit: Fit, check: str, left_out: str) -> str:
    if check == checks.SHARED_ERRORS:
        return "the amplitudes are not in the posterior"
    if fit.needs_model:
        return NEEDS_MODEL
    if fit.bare_function:
        return "this distribution of true responses does not allow it"
    if check == checks.UNDERSTATED and has_fitted_errors(fit):
        return "a parameter of the errors is fitted, and takes up any excess"
    if check == checks.UNDERSTATED and not any(
        name.startswith("scatter[") for name in fixed_labels(fit)
    ):
        return "the scatter is fitted, and takes up any excess"
    if check == checks.GROUP_OFFSETS and any(n.startswith("slope[") for n in fixed_labels(fit)):
        return "a trend along a covariate whose slope is fixed counts against that slope"
    if check == checks.OVERSTATED and not fit.spec.table.cov.any():
        return "there are no errors"
    return left_out or "the table has too few points or covariates to show it"


def _population(fit: Fit) -> tuple[Row, list[Finding]]:
    if fit.spec.effects.once and not fit.spec.per_point.population_matters:
        return _not_checked("the noisy covariates have only one value for each group"), []
    if not fit.spec.population_matters:
        return _not_checked("with exact covariates the population does not affect the relation"), []
    if not fit.draws_by_prefix("population", "cluster"):
        advice = (
            "Uniform() with errors on x biases the slope towards zero. Refit with "
            "`population=GaussianMixture()`."
        )
        return (False, np.nan, "", advice), []
    left_out, scores = _left_out(fit, fit.spec.table.covariates), covariate_scores(fit)
    if not scores:
        return _not_checked(left_out or "no covariate can be scored under this selection"), []
    p_values = {name: chance for own in scores for name, chance in misfit(own).items()}
    found = [Finding(checks.POPULATION_FIT, corrected(p_values, len(scores)))]
    return _row(fit, found, left_out), found


def _in_order(names: list[str], found: list[Finding]) -> list[str]:
    """Sort the checks that failed by how much each explains, in the places that they have."""
    gains: dict[str, float] = {}
    failed = (each for each in found if each.failed)
    for each in sorted(failed, key=lambda each: (bool(each.explained_by), -each.gain)):
        gains.setdefault(each.check, each.gain)
    ranked = iter(gains)
    return [next(ranked) if name in gains else name for name in names]


@reporting("Checking the fit")
def diagnose(
    idata: Result, *, name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """Check a fit as a careful referee would.

    Every fit is checked for convergence, prior influence, overstated and understated errors,
    curvature, changing scatter, heavy tails and the population's fit. Further checks are of any
    fixed slope or intercept, repeated objects, categories, groups and shared errors. All but the
    first two are posterior predictive, so they allow for errors, gaps, limits, selection and
    groups. They fail about one sound fit in thirty. One fault may trip several of them. The one
    that explains most then comes first: mend that, and look again.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    name, model
        As for `predict`.

    Returns
    -------
    pandas.DataFrame
        One row for each check, with ``passed``, its ``statistic``, the ``measure`` that this is,
        and ``advice``. That says what was seen and gives, between backticks, the argument of
        `model` to change. A check that could not be made prints as "not checked". Its ``passed``
        is True, its statistic NaN, and its advice the reason.
    """
    fit = read_fit(idata, name=name, model=model)
    fit.require("covariate", "response")
    series = reported_series(fit)
    rows = {"convergence": _convergence(fit, series), "prior influence": _priors(fit, series)}
    found, (population, of_covariates) = findings_of(fit), _population(fit)
    if any(each.failed for each in of_covariates):
        # A noisy x is then shrunk wrongly, which bends the residuals of a true line.
        for each in (each for each in found if each.check == checks.CURVATURE and each.failed):
            each.explained_by = checks.POPULATION_FIT
    # Under a bare function the true responses are scored, whatever measured them.
    left_out = "" if fit.bare_function else _left_out(fit, fit.spec.table.responses)
    for check in _of_the_relation(fit, series):
        own = [each for each in found if each.check == check]
        in_part = left_out * (check != checks.SHARED_ERRORS)
        rows[check] = (
            _row(fit, own, in_part) if own else _not_checked(_why_not(fit, check, left_out))
        )
    rows[checks.POPULATION_FIT] = population
    order = _in_order(list(rows), [each for each in found + of_covariates if each.check in rows])
    return Diagnosis([rows[name] for name in order], pd.Index(order, name="check"), _COLUMNS)

"""``diagnose``: every check of a fit, in one table."""

import textwrap

import numpy as np
import pandas as pd
import pymc as pm

from ..._compat import Result
from ...diagnostics import COARSE, GOOD_ESS, GOOD_R_HAT, bulk_ess, r_hat
from ..fit import Fit, read_fit
from ..relation import NEEDS_MODEL
from ..reported import reported_series
from . import departures
from .drawn import unscored_variables
from .influence import NOTABLE_INFLUENCE, confounded, influences
from .scores import Scores, covariate_scores, response_scores

Row = tuple[bool, float, str, str]
_COLUMNS = ("passed", "statistic", "measure", "advice")
_OF_RESIDUALS: dict[str, tuple[departures.Departure, str]] = {
    "overstated errors": (
        departures.overstated_errors,
        "The residuals of {} are too small for the stated errors, so the scatter is too low and "
        "any limit on it means nothing. Check that the errors are 1 sigma, and whether they hold "
        "a systematic part or are correlated between x and y. Then refit with smaller errors, or "
        "with corr=.",
    ),
    "curvature": (
        departures.curvature,
        "The relation bends: {}. Fit relation=Polynomial(2), a higher degree or BrokenLine(), add "
        "a product of exact covariates as one more, or narrow the range. Selection that the model "
        "was not told of also bends a relation.",
    ),
    "changing scatter": (
        departures.changing_scatter,
        "The scatter changes: {}. The one reported is an average, and the slope's error may be "
        "off. Fit relation=Polynomial(1, scatter_trend=True), or logarithms with log=.",
    ),
    "heavy tails": (
        departures.heavy_tails,
        "Too many large residuals in {}. Look for blunders with plot_residuals, and try "
        "outliers=True or a Student-t relation=.",
    ),
}

_IF_SCATTERS_MAY_VARY = " If the groups' scatters may differ, add 'scatter' to Groups(vary=...)."


class Diagnosis(pd.DataFrame):
    """A DataFrame that prints its advice in full."""

    @property
    def _constructor(self) -> type["Diagnosis"]:
        return Diagnosis

    def __repr__(self) -> str:
        if "advice" not in self.columns or self.columns.size == 1:
            return pd.DataFrame(self).to_string()
        lines = [pd.DataFrame(self).drop(columns="advice").to_string(float_format="{:.4g}".format)]
        notes = [f"{check}: {advice}" for check, advice in self["advice"].items() if advice]
        return "\n\n".join(lines + [textwrap.fill(note, 88) for note in notes])

    def _repr_html_(self) -> str:
        return pd.DataFrame(self).to_html()


def _not_checked(reason: str) -> Row:
    return True, np.nan, "", f"Not checked: {reason}."


def _convergence(fit: Fit, series: dict[str, np.ndarray]) -> Row:
    moving = [draws for draws in series.values() if np.ptp(draws) > 0 or draws.size == 1]
    worst = np.max([r_hat(draws) for draws in moving], initial=1.0)
    least = np.min([bulk_ess(draws) for draws in moving], initial=np.inf)
    advice = []
    if not (worst < GOOD_R_HAT and least >= GOOD_ESS):
        advice.append(
            f"R-hat reaches {worst:.3f} and ESS falls to {least:.0f}; they should be below "
            f"{GOOD_R_HAT} and above {GOOD_ESS}. Take more draws, or use sample(target_ess=...)."
        )
        if "outlier_scale" in fit.parameters and worst > 1.1:
            advice.append(
                "The chains may disagree on which points are outliers, and then the data allow "
                "more than one line: compare summary(idata.sel(chain=[c])) for each chain."
            )
    if fit.coarse:
        advice.append(COARSE)
    if fit.diverged:
        advice.append("Over 1% of the NUTS steps diverged. Raise target_accept.")
    return not advice, worst, "R-hat", " ".join(advice)


def _priors(fit: Fit, series: dict[str, np.ndarray]) -> Row:
    if not (shifts := influences(fit, series)):
        return _not_checked("this result does not hold its priors")
    driven = ", ".join(label for label, size in shifts.items() if size > NOTABLE_INFLUENCE)
    advice = (
        f"The priors set much of {driven}. If you meant that, say so with the result. Otherwise "
        "widen them, with your own distributions or a larger Priors(y_scale=...), and see what "
        "moves. If the answer keeps moving, the data do not measure it."
    )
    notes = [advice] * bool(driven) + [
        f"The data cannot tell {label} from {' and '.join(others)}, so its prior sets them. Give "
        "it a number or a prior that you can defend, and say so with the result."
        for label, others in confounded(fit, series).items()
    ]
    return not notes, max(shifts.values()), "shift in sigma", " ".join(notes)


def _left_out(fit: Fit, among: tuple[str, ...]) -> str:
    """Say which of these variables have no scores because of their draws, if any do."""
    names = [fit.dataset.names[j] for j in unscored_variables(fit.dataset)]
    listed = ", ".join(name for name in names if name in among)
    return listed and (
        f"the Samples of {listed} are not normal, so they do not say how a repeated measurement "
        "would fall"
    )


def _predictive(
    departure: departures.Departure, advice: str, variables: list[Scores], left_out: str
) -> Row:
    """Run a posterior predictive check. The advice is told which variables failed it."""
    if not (p_values := departures.p_values(departure, variables)):
        return _not_checked(left_out or "it does not apply to this model")
    level = departures.LEVEL_FOR_TAILS if departure is departures.heavy_tails else departures.LEVEL
    failed = ", ".join(name for name, chance in p_values.items() if not chance >= level)
    notes = [advice.format(failed)] * bool(failed)
    notes += [f"Checked only in part: {left_out}."] * bool(left_out)
    return not failed, min(p_values.values()), "p-value", " ".join(notes)


def _population(fit: Fit) -> Row:
    if fit.dataset.once and not fit.dataset.row_by_row.population_matters:
        return _not_checked("the noisy covariates have only one value for each group")
    if not fit.dataset.population_matters:
        return _not_checked("with exact covariates the population does not affect the relation")
    if not fit.draws_by_prefix("population", "cluster"):
        advice = "Uniform() with errors on x biases the slope towards zero. Use GaussianMixture()."
        return False, np.nan, "", advice
    advice = (
        "The fitted population does not describe {}, which can bias the slope. Look at "
        "plot_population, and give GaussianMixture more components. Errors that exceed the "
        "covariate's spread, or that follow its value, also do this."
    )
    left_out = _left_out(fit, fit.dataset.covariates)
    return _predictive(departures.misfit, advice, covariate_scores(fit), left_out)


def diagnose(
    idata: Result, *, name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """Check a fit as a careful referee would.

    The checks are of convergence, prior influence, overstated errors, curvature, changing
    scatter, heavy tails and the population's fit. The last five are posterior predictive, so they
    allow for errors, gaps, limits, selection and groups. They fail about one sound fit in forty.
    One fault may trip several checks: mend the first, and look again. They leave out, and name, a
    variable whose `Samples` are not normal.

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
        and ``advice`` on what to try if it failed. A check that does not apply has passed, with a
        NaN statistic and the reason as its advice.
    """
    fit = read_fit(idata, name=name, model=model)
    fit.require("covariate", "response")
    series = reported_series(fit)
    rows = {"convergence": _convergence(fit, series), "prior influence": _priors(fit, series)}
    residuals = [] if fit.needs_model else response_scores(fit)
    # Under a bare function the true responses are scored, whatever measured them.
    left_out = "" if fit.bare_function else _left_out(fit, fit.dataset.responses)
    one_scatter = fit.dataset.groups is not None and not fit.dataset.groups.scatters
    for check, (departure, advice) in _OF_RESIDUALS.items():
        if one_scatter and departure in (departures.changing_scatter, departures.heavy_tails):
            advice += _IF_SCATTERS_MAY_VARY
        if fit.needs_model:
            rows[check] = _not_checked(NEEDS_MODEL)
        elif fit.bare_function and (not residuals or departure is departures.overstated_errors):
            rows[check] = _not_checked("this distribution of true responses does not allow it")
        else:
            rows[check] = _predictive(departure, advice, residuals, left_out)
    rows["population fit"] = _population(fit)
    return Diagnosis(list(rows.values()), pd.Index(rows, name="check"), _COLUMNS)

"""From true objects to a catalogue: noise, the errors as quoted, detection, and then the cut."""

import numpy as np
from scipy import special, stats

from . import nature
from .nature import Columns
from .survey import Catalogue, Survey

MEASURED = ("x", "x2", "metals", "y", "y2", "y3")
CORRELATION = 0.6  # of the errors of x and y
X_SCATTER = 0.15
ERROR_SCALE = 1.4  # the true errors of y over the quoted ones
SHARED = {"x": 0.03, "y": 0.05}  # as shares, or else in the columns' units
GAP_SHARE = 0.15
DEPTH, DEPTH_SPREAD = 1.7, 0.1  # of the detection thresholds, in the units of the fit
CUT = 1.8
BACKGROUND = 0.2  # photons
MOST_PERCENT = 0.3  # a larger share would often make a flux negative
DRAWS, INTERIM_PRIOR = 300, stats.norm(2.5, 1.5)

# The typical size of each kind of noise, for linear values near 2, and for powers of ten near 100.
# Those of counts and of photons are the value of one. Counts are published as a value with its
# error, and photons as their number. A third of the objects or so have none, if they are of 100.
_SIZES = {
    "exact": (0.0, 0.0),
    "plain": (0.2, 20.0),
    "draws": (0.2, 0.2),
    "dex": (0.06, 0.2),
    "percent": (0.14, 0.18),
    "counts": (0.04, 4.0),
    "photons": (0.25, 80.0),
}


def _in_table(survey: Survey, values: np.ndarray) -> np.ndarray:
    return 10**values if survey.log else values


def _arriving(rng: np.random.Generator, survey: Survey, objects: Columns) -> Columns:
    """Give what a noiseless instrument would read, in the table's units, and the labels."""
    table, count = dict(objects), len(objects["x"])
    if survey.x_scatter:
        table["x"] = rng.normal(table["x"], X_SCATTER)
    table |= {name: _in_table(survey, table[name]) for name in MEASURED if name in table}
    if survey.shared:
        if "survey" not in table:
            table["survey"] = rng.integers(nature.SURVEYS, size=count)
        amplitude = rng.normal(size=nature.SURVEYS)[table["survey"]]
        for name, size in SHARED.items():
            if survey.shared_is_factor:
                table[name] = table[name] * np.exp(size * amplitude)
            else:
                table[name] = table[name] + size * amplitude
    return table


def _noisy(
    kind: str, true: np.ndarray, size: np.ndarray, deviates: np.ndarray, log: bool
) -> np.ndarray:
    if kind == "counts":
        return size * stats.poisson.ppf(special.ndtr(deviates), true / size)
    if kind == "photons":
        return stats.poisson.ppf(special.ndtr(deviates), true / size + BACKGROUND)
    if kind == "percent":
        return true * (1 + size * deviates)
    if kind == "dex" or (kind == "draws" and log):
        return true * 10 ** (size * deviates)
    return true + size * deviates


def _quoted(kind: str, value: np.ndarray, size: np.ndarray) -> Columns:
    """Give the errors that a catalogue prints, which knows the value and not the truth."""
    if kind == "dex":
        return {"minus": value * (1 - 10**-size), "plus": value * (10**size - 1)}
    if kind == "counts":
        return {"err": np.sqrt(size * value)}
    if kind == "photons":
        return {"exposure": 1 / size, "background": np.full(len(size), BACKGROUND)}
    return {"err": size * abs(value) if kind == "percent" else size}


def _deviates(rng: np.random.Generator, survey: Survey, shape: tuple[int, ...]) -> Columns:
    names = [name for name in MEASURED if name != "y3" or survey.three_responses]
    deviates = {name: rng.normal(size=shape) for name in names}
    if survey.correlated:
        deviates["y"] = CORRELATION * deviates["x"] + np.sqrt(1 - CORRELATION**2) * deviates["y"]
    return deviates


def _observe(rng: np.random.Generator, survey: Survey, table: Columns) -> Columns:
    """Measure each column, quote its errors, and put the threshold for what is not detected."""
    table, count = dict(table), len(table["x"])
    deviates = _deviates(rng, survey, (count,))
    x_error_factor = table.pop("x_error_factor")
    for name in (name for name in MEASURED if name in table):
        kind = survey.noise_of(name)
        # A host's one measurement is repeated in all of its rows.
        source = table["host"] if name == "metals" else np.arange(count)
        size = (_SIZES[kind][survey.log] * rng.uniform(0.4, 1.6, count))[source]
        if name == "x":
            size *= x_error_factor
        if kind == "percent":
            size = size.clip(max=MOST_PERCENT)
        scale = ERROR_SCALE if survey.error_scale and name == "y" else 1.0
        value = _noisy(kind, table[name], size, scale * deviates[name][source], survey.log)
        if survey.gaps:
            value = np.where(rng.random(count)[source] < GAP_SHARE, np.nan, value)
        if (name == "x" and survey.x_limits) or (name[0] == "y" and survey.y_limits):
            threshold = _in_table(survey, rng.normal(DEPTH, DEPTH_SPREAD, count))
            table[f"{name}_is_limit"], value = value < threshold, np.maximum(value, threshold)
        table[name] = value
        table |= {f"{name}_{key}": error for key, error in _quoted(kind, value, size).items()}
    return table


def _posterior_draws(rng: np.random.Generator, survey: Survey, table: Columns) -> Columns:
    """Analyse each detection by itself, under an interim prior that is wide and off centre."""
    names = [name for name in "xy" if survey.noise_of(name) == "draws"]
    values, errors = (np.column_stack([table[n + end] for n in names]) for end in ("", "_err"))
    values, identity = np.log10(values) if survey.log else values, np.eye(len(names))
    corr = identity + CORRELATION * (1 - identity)
    precision = np.linalg.inv(corr * errors[:, None] * errors[..., None])
    cov = np.linalg.inv(precision + identity / INTERIM_PRIOR.var())
    mean = cov @ (precision @ values[..., None] + INTERIM_PRIOR.mean() / INTERIM_PRIOR.var())
    draws = mean + np.linalg.cholesky(cov) @ rng.normal(size=(*values.shape, DRAWS))
    found = {}
    for name, own in zip(names, draws.swapaxes(0, 1), strict=True):
        own[table.get(f"{name}_is_limit", [])] = np.nan
        jacobian = np.log(np.log(10) * 10**own) if survey.log else 0.0
        found[f"{name}_draws"] = _in_table(survey, own)
        found[f"{name}_log_prior"] = INTERIM_PRIOR.logpdf(own) - jacobian
    return found


def _rows(table: Columns, rows: np.ndarray) -> Columns:
    return {name: column[rows] for name, column in table.items()}


def simulate(rng: np.random.Generator, survey: Survey, n: int) -> Catalogue:
    """Make a catalogue of n rows."""
    objects = nature.population(rng, survey, 4 * n, n)
    responses, truth = nature.relation(rng, survey, objects)
    table = _arriving(rng, survey, objects | responses)
    if survey.has_fluxes:
        # No flux is negative. A few in a thousand would be, if there are outliers or wide groups.
        table = _rows(table, (table["x"] > 0) & (table["y"] > 0))
    table = _observe(rng, survey, table)
    limit = float(_in_table(survey, np.array(CUT)))
    cuts = {name: limit for name, cut in (("y", survey.y_cut), ("x", survey.x_cut)) if cut}
    for name in cuts:
        table = _rows(table, table[name] > limit)
    table = _rows(table, np.arange(n))
    if survey.samples:
        table |= _posterior_draws(rng, survey, table)
    if survey.error_scale:
        truth["error_scale[y]"] = ERROR_SCALE
    return Catalogue(table, cuts, truth)

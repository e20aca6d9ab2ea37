"""The true objects: their population, and then their relation.

Values are in the units of the fit, so they are in dex if the survey is of logarithms.
"""

import numpy as np

from .survey import Survey

Columns = dict[str, np.ndarray]

CENTRE = 2.0  # of every covariate
HEIGHT = {"y": 2.0, "y2": 2.3}  # of the line, at that centre
SLOPE = {"y": {"x": 0.8, "x2": -0.4, "metals": 0.5}, "y2": {"x": -0.5, "x2": 0.3, "metals": 0.2}}
SCATTER, SCATTER_CORRELATION = {"y": 0.2, "y2": 0.25}, 0.4
QUADRATIC, BREAK, BEND, TREND = 0.2, 2.1, -0.6, 0.5
TYPE_OFFSET = {"a": 0.0, "b": 0.3, "c": -0.2}
OUTLIER_SHARE, OUTLIER_OFFSET, OUTLIER_SCATTER = 0.06, 0.5, 1.2
FREE_GROUPS, HOST_SIZE = 4, 10
HOST_SPREAD = {"x": 0.2, "height": 0.15, "slope": 0.1}


def _skewed(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw values with a mean of 0 and a spread of 1, which no sum of three normals describes."""
    return (rng.gamma(4, size=n) - 4) / 2


def population(rng: np.random.Generator, survey: Survey, count: int, n: int) -> Columns:
    """Draw the labels and true covariates of ``count`` objects, of which n will be published."""
    objects = {"x": CENTRE + 0.5 * _skewed(rng, count)}
    if survey.categories:
        kind = rng.choice(3, count, p=[0.5, 0.3, 0.2])
        objects["type"] = np.array(list(TYPE_OFFSET))[kind]
        objects["x"] += np.array([0.0, 0.4, -0.2])[kind]
    if survey.grouped:
        hosts = FREE_GROUPS if survey.free_groups else n // HOST_SIZE
        objects["host"] = host = rng.integers(hosts, size=count)
        place = rng.normal(size=hosts)
        objects["x"] += HOST_SPREAD["x"] * place[host]
        if survey.measured_once:
            objects["metals"] = CENTRE + rng.normal(0.1 * place, 0.3)[host]
    if survey.two_covariates:
        objects["x2"] = CENTRE + 0.4 * (objects["x"] - CENTRE) + 0.35 * _skewed(rng, count)
    return objects


def _mean(survey: Survey, objects: Columns, y: str) -> tuple[np.ndarray, dict[str, float]]:
    """Give the mean of one response, and its coefficients about x = 0."""
    x, slopes = objects["x"], {name: b for name, b in SLOPE[y].items() if name in objects}
    mean = HEIGHT[y] + sum(b * (objects[name] - CENTRE) for name, b in slopes.items())
    truth = {f"slope[{y}, {name}]": b for name, b in slopes.items()}
    truth[f"intercept[{y}]"] = HEIGHT[y] - CENTRE * sum(slopes.values())
    if survey.categories:
        mean += np.array([TYPE_OFFSET[kind] for kind in objects["type"]])
        truth |= {f"slope[{y}, type={kind}]": b for kind, b in TYPE_OFFSET.items() if b}
    if survey.parabola:
        mean += QUADRATIC * (x - CENTRE) ** 2
        truth[f"quadratic[{y}, x]"] = QUADRATIC
        truth[f"slope[{y}, x]"] -= 2 * QUADRATIC * CENTRE
        truth[f"intercept[{y}]"] += QUADRATIC * CENTRE**2
    if survey.broken_line:
        mean += BEND * (x - BREAK).clip(0)
        truth |= {f"slope_above[{y}]": slopes["x"] + BEND, f"break_point[{y}]": BREAK}
    return mean, truth


def _departures(
    rng: np.random.Generator, survey: Survey, objects: Columns, y: str
) -> tuple[np.ndarray, dict[str, float]]:
    """Give how far each object's group lies from the mean of one response, and the spreads."""
    host = objects["host"]
    heights, slopes = rng.normal(size=(2, host.max() + 1))
    heights, slopes = HOST_SPREAD["height"] * heights, HOST_SPREAD["slope"] * slopes
    slopes, truth = slopes * survey.slopes_vary, {}
    if survey.free_groups:
        # Their mean relation is that of the groups at hand, and not of all possible ones.
        heights, slopes = heights - heights.mean(), slopes - slopes.mean()
    elif survey.slopes_vary:
        truth[f"slope_spread[{y}, x]"] = HOST_SPREAD["slope"]
    return heights[host] + slopes[host] * (objects["x"] - CENTRE), truth


def relation(
    rng: np.random.Generator, survey: Survey, objects: Columns
) -> tuple[Columns, dict[str, float]]:
    """Draw the true responses, and give the true parameters. A scatter is that at ``CENTRE``."""
    count, responses, truth = len(objects["x"]), {}, {}
    outlying = survey.outliers & (rng.random(count) < OUTLIER_SHARE)
    common = np.sqrt(SCATTER_CORRELATION) * rng.normal(size=count)
    for y in ("y", "y2")[: 1 + survey.two_responses]:
        mean, coefficients = _mean(survey, objects, y)
        truth |= coefficients | {f"scatter[{y}]": SCATTER[y]}
        if survey.pooled_groups or survey.free_groups:
            departure, spreads = _departures(rng, survey, objects, y)
            mean, truth = mean + departure, truth | spreads
        scatter = np.where(outlying, OUTLIER_SCATTER, SCATTER[y])
        if survey.scatter_trend:
            scatter *= np.exp(TREND * (objects["x"] - CENTRE))
            truth[f"scatter_trend[{y}, x]"] = TREND
        deviates = rng.normal(common, np.sqrt(1 - SCATTER_CORRELATION))
        responses[y] = mean + OUTLIER_OFFSET * outlying + scatter * deviates
    return responses, truth

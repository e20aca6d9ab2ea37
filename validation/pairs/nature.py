"""The true objects: their population, and then their relation.

Values are in the units of the fit, so they are in dex if the survey is of logarithms.
"""

import numpy as np

from .survey import Survey

Columns = dict[str, np.ndarray]

CENTRE = 2.0  # of every covariate
HEIGHT = {"y": 2.0, "y2": 2.3, "y3": 2.1}  # of the line, at that centre
SLOPE = {
    "y": {"x": 0.8, "x2": -0.4, "metals": 0.5},
    "y2": {"x": -0.5, "x2": 0.3, "metals": 0.2},
    "y3": {"x": 0.4, "x2": 0.2, "metals": -0.3},
}
SCATTER = {"y": 0.2, "y2": 0.25, "y3": 0.15}
SCATTER_CORRELATION = 0.4
QUADRATIC, BREAK, BEND, TREND = 0.2, 2.1, -0.6, 0.5
TYPE_OFFSET = {"a": 0.0, "b": 0.3, "c": -0.2}
OUTLIER_SHARE, OUTLIER_OFFSET, OUTLIER_SCATTER = 0.06, 0.5, 1.2
FREE_GROUPS, HOST_SIZE = 4, 10
HOST_SPREAD = {"x": 0.2, "height": 0.15, "slope": 0.1}
SURVEYS = 12
# If the true x follow the groups: the spread of their means, and of the logarithms of their widths.
GROUP_MEAN_SPREAD = 0.25
GROUP_WIDTH_SPREAD = 0.4
FAINT_ERRORS = 0.3  # dex by which errors grow for each sigma by which the true x is lower
MOST_ERROR_FACTOR = 3.0  # nobody publishes a worse measurement
TREE_LEVELS = 6
TREE_SHARE = 0.8  # of the variance of x
TREE_SIZE = 0.25  # the standard deviation of the inherited part of y
# Of two sequences, in order of y. The offsets' weighted mean is zero. Widths multiply SCATTER.
SEQUENCE_WEIGHTS = np.array([0.7, 0.3])
SEQUENCE_OFFSETS = np.array([-0.3, 0.7])
SEQUENCE_WIDTHS = np.array([0.7, 1.0])


def _skewed(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw values with a mean of 0 and a spread of 1, which no sum of three normals describes."""
    return (rng.gamma(4, size=n) - 4) / 2


def _clades(rng: np.random.Generator, count: int) -> np.ndarray:
    """Give each object's (count, level) clade, in a tree whose branches split unevenly in three."""
    clades = np.zeros((count, TREE_LEVELS + 1), int)
    for level in range(TREE_LEVELS):
        clades[:, level + 1] = 3 * clades[:, level] + rng.choice(3, count, p=[0.5, 0.3, 0.2])
    return clades[:, 1:]


def _inherited(rng: np.random.Generator, clades: np.ndarray) -> np.ndarray:
    """Draw a Brownian motion of unit variance along the tree: one equal step for each level."""
    steps = [rng.normal(size=labels.max() + 1)[labels] for labels in clades.T]
    return np.sum(steps, axis=0) / np.sqrt(TREE_LEVELS)


def _follow_groups(rng: np.random.Generator, objects: Columns, deviation: np.ndarray) -> None:
    """Give each group a place that moves all covariates, and a width of the ``deviation`` of x.

    A group that spans more of x is measured more coarsely, as a shallow and wide survey is.
    """
    width = np.ones(len(deviation))
    for label in ("type", "host", "survey"):
        if label not in objects:
            continue
        labels, codes = np.unique(objects[label], return_inverse=True)
        place = rng.normal(0, GROUP_MEAN_SPREAD, len(labels))[codes]
        width *= rng.lognormal(0, GROUP_WIDTH_SPREAD, len(labels))[codes]
        for name in ("x", "x2", "metals") if label == "host" else ("x", "x2"):
            if name in objects:
                objects[name] += place
    width = width.clip(max=MOST_ERROR_FACTOR)
    objects["x"] += (width - 1) * deviation
    objects["x_error_factor"] *= width


def population(rng: np.random.Generator, survey: Survey, count: int, n: int) -> Columns:
    """Draw the labels and true covariates of ``count`` objects, of which n will be published.

    "x_error_factor" says how much harder than usual an object's x is to measure.
    """
    deviation = 0.5 * _skewed(rng, count)
    objects = {"x_error_factor": np.ones(count)}
    if survey.tree:
        objects["clades"] = _clades(rng, count)
        inherited = 0.5 * _inherited(rng, objects["clades"])
        deviation = np.sqrt(TREE_SHARE) * inherited + np.sqrt(1 - TREE_SHARE) * deviation
    objects["x"] = CENTRE + deviation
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
    if survey.two_covariates or survey.exact_covariate:
        objects["x2"] = CENTRE + 0.4 * (objects["x"] - CENTRE) + 0.35 * _skewed(rng, count)
    if survey.x_follows_groups:
        if survey.shared:
            objects["survey"] = rng.integers(SURVEYS, size=count)
        _follow_groups(rng, objects, deviation)
    if survey.x_follows_errors:
        sigmas = (objects["x"] - CENTRE) / objects["x"].std()
        factor = objects["x_error_factor"] * 10 ** (-FAINT_ERRORS * sigmas)
        objects["x_error_factor"] = factor.clip(max=MOST_ERROR_FACTOR)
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


def _truth_of_sequences(y: str) -> dict[str, float]:
    """Give the parameters of two sequences. The scatter is that of both together."""
    variance = SEQUENCE_WEIGHTS @ (SEQUENCE_OFFSETS**2 + (SEQUENCE_WIDTHS * SCATTER[y]) ** 2)
    return {
        f"scatter[{y}]": np.sqrt(variance),
        "scatter_weight[1]": SEQUENCE_WEIGHTS[1],
        f"scatter_offset[1, {y}]": SEQUENCE_OFFSETS[1],
    }


def relation(
    rng: np.random.Generator, survey: Survey, objects: Columns
) -> tuple[Columns, dict[str, float]]:
    """Draw the true responses, and give the true parameters. A scatter is that at ``CENTRE``."""
    count, responses, truth = len(objects["x"]), {}, {}
    outlying = survey.outliers & (rng.random(count) < OUTLIER_SHARE)
    common = np.sqrt(SCATTER_CORRELATION) * rng.normal(size=count)
    if survey.two_sequences:
        sequence = rng.choice(2, count, p=SEQUENCE_WEIGHTS)
    for y in survey.responses:
        mean, coefficients = _mean(survey, objects, y)
        truth |= coefficients | {f"scatter[{y}]": SCATTER[y]}
        if survey.pooled_groups or survey.free_groups:
            departure, spreads = _departures(rng, survey, objects, y)
            mean, truth = mean + departure, truth | spreads
        scatter = np.where(outlying, OUTLIER_SCATTER, SCATTER[y])
        if survey.tree and y == "y":
            mean += TREE_SIZE * _inherited(rng, objects["clades"])
        if survey.two_sequences:
            mean += SEQUENCE_OFFSETS[sequence]
            scatter *= SEQUENCE_WIDTHS[sequence]
            truth |= _truth_of_sequences(y)
        if survey.scatter_trend:
            scatter *= np.exp(TREND * (objects["x"] - CENTRE))
            truth[f"scatter_trend[{y}, x]"] = TREND
        deviates = rng.normal(common, np.sqrt(1 - SCATTER_CORRELATION))
        responses[y] = mean + OUTLIER_OFFSET * outlying + scatter * deviates
    return responses, truth

"""Fit each kind of fault to the residuals, to see which of them explains most.

The residuals are taken as those of a weighted regression with normal errors, which is given one
more freedom at a time. What is left is scored again, so the other tests can be run on it. This
only ranks and words the checks that have failed, so it may be rough.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_lrgs.fitted.residuals.departures import products
from pymc_lrgs.fitted.residuals.scores import Residuals
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.effects.residual_checks import Clusters
from pymc_lrgs.parts.relations.description import POWER_NAMES

PENALTY = 6.0  # in deviance, for each further parameter
CLEARLY_BETTER = 6.0  # in deviance
_MINOR_SHARE = 0.1  # of the residuals' variance from errors
_DRAWS, _ROUNDS, _MOST_STEPS = 3, 3, 40
_MOST_OUTLIERS = 0.3
_BREAKS, _FEWEST_BEYOND = 25, 4


class Explanation(NamedTuple):
    gain: float  # the fall in deviance, less the penalty for its parameters
    left: Residuals
    error_factor: float = 1.0
    scaled: tuple[str, ...] = ()  # the variables whose errors it is on, if the data single them out


def _few_draws(own: Residuals) -> Residuals:
    kept = evenly(len(own.z), _DRAWS)
    parts = {name: getattr(own, name)[kept] for name in ("z", "variance", "intrinsic")}
    return replace(own, **parts, line=None)


def _least(deviance: Callable, start: Sequence[float] | np.ndarray, bounds: list) -> np.ndarray:
    if not len(start):
        return np.zeros(0)
    options = {"maxiter": _MOST_STEPS, "ftol": 1e-8}
    return optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=options).x


def _less_fit(values: np.ndarray, design: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Take the weighted least-squares fit from each draw of the values."""
    weighted = design * np.sqrt(precision)[:, None]
    unit = np.linalg.norm(weighted, axis=0).clip(1e-300)
    found = np.linalg.lstsq(weighted / unit, (values * np.sqrt(precision)).T, 1e-7)[0]
    return values - (design / unit @ found).T


class _Regression:
    """Its variance is the errors' plus scatter exp(trends), plus a wide part for any outliers.

    A fitted factor acts on the part of the errors' variance that is ``scaled``.
    """

    def __init__(
        self, own: Residuals, trends: np.ndarray | None, scaled: np.ndarray | None, outliers: bool
    ) -> None:
        self.scaled = 0.0 if scaled is None else scaled
        self.own, self.unit = own, float(np.median(own.weight**-2))
        self.scatter, self.trends = own.intrinsic.mean(axis=0), trends
        self.shape = (self.scatter + 1e-12 * self.unit) / (self.scatter.mean() + 1e-12 * self.unit)
        squares = np.median(own.values**2) / 0.455  # which is the variance, if they are normal
        start = np.log(max((squares - np.median(own.from_errors)) / self.unit, 0.1))
        # Each entry is a parameter's start, and its bounds.
        self.free = {"scatter": (start, -12.0, 60.0)} if "scatter" not in own.fixed else {}
        for k in range(0 if trends is None else len(trends.T)):
            self.free[f"trend {k}"] = (0.0, -6.0, 6.0)
        self.free |= {"factor": (0.0, -16.0, 8.0)} if scaled is not None else {}
        if outliers:
            width = np.log(max(np.quantile(own.values**2, 0.99) / self.unit, 4.0))
            self.free |= {
                "share": (-3.0, -12.0, special.logit(_MOST_OUTLIERS)),
                "width": (width, 0.0, 60.0),
            }

    def parts(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Give the variances from the errors and the scatter, and the outliers' share and own."""
        named, scatter = dict(zip(self.free, numbers, strict=True)), self.scatter
        if "scatter" in named:
            scatter = self.unit * np.exp(named["scatter"]) * self.shape
        if self.trends is not None:
            scatter = scatter * np.exp(
                (self.trends @ numbers[1 : 1 + len(self.trends.T)]).clip(-30, 30)
            )
        errors = self.own.from_errors - self.scaled + 1e-30 * self.unit
        errors = errors + self.scaled * np.exp(2 * named.get("factor", 0.0))
        share = special.expit(named["share"]) if "share" in named else 0.0
        return errors, scatter, share, self.unit * np.exp(named.get("width", 0.0))

    def log_densities(self, numbers: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        errors, scatter, share, wide = self.parts(numbers)
        kinds = [(1 - share, errors + scatter), (share, errors + scatter + wide)][: 1 + (share > 0)]
        return [np.log(weight) - (values**2 / own + np.log(own)) / 2 for weight, own in kinds]

    def deviance(self, numbers: np.ndarray, values: np.ndarray) -> float:
        core, *wide = self.log_densities(numbers, values)
        # If the errors are equal, only their sum with the scatter is known. The last term then
        # picks the least change.
        change = dict(zip(self.free, numbers, strict=True)).get("factor", 0.0)
        return -2 * (np.logaddexp(core, *wide) if wide else core).sum() / len(values) + change**2

    def fit(self, design: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the least deviance, its parameters, and the residuals that are left."""
        numbers, values = np.array([own[0] for own in self.free.values()]), self.own.values
        bounds, left = [own[1:] for own in self.free.values()], values
        for _ in range(_ROUNDS):
            errors, scatter, _, wide = self.parts(numbers)
            in_core = special.softmax(self.log_densities(numbers, left), axis=0)[0].mean(axis=0)
            precision = in_core / (errors + scatter) + (1 - in_core) / (errors + scatter + wide)
            left = _less_fit(values, design, precision)
            numbers = _least(lambda a, left=left: self.deviance(a, left), numbers, bounds)
        return self.deviance(numbers, left), numbers, left


def refit(
    own: Residuals,
    columns: Sequence[np.ndarray] = (),
    trends: np.ndarray | None = None,
    frees_scatter: bool = False,
    scaled: np.ndarray | None = None,
    outliers: bool = False,
) -> Explanation:
    """Add these columns to the mean, (row, k) trends to the log variance, or other freedoms."""
    own = _few_draws(own)
    plain = _Regression(own, None, None, False)
    freed = (
        replace(own, fixed=own.fixed - {"scatter"}) if frees_scatter or trends is not None else own
    )
    wider, design = (
        _Regression(freed, trends, scaled, outliers),
        np.column_stack([own.design, *columns]),
    )
    deviance, numbers, left = wider.fit(design)
    count = len(wider.free) - len(plain.free) + len(design.T) - len(own.design.T)
    errors, scatter, share, wide = wider.parts(numbers)
    variance = errors + scatter
    z = left / np.sqrt(variance)
    if share:
        tails = [
            np.log1p(-share) + special.log_ndtr(-abs(z)),
            np.log(share) + special.log_ndtr(-abs(left) / np.sqrt(variance + wide)),
        ]
        z = -np.sign(z) * special.ndtri_exp(np.logaddexp(*tails))
    factor = float(np.exp(dict(zip(wider.free, numbers, strict=True)).get("factor", 0.0)))
    rest = replace(freed, z=z, variance=variance + 0 * z, intrinsic=scatter + 0 * z, design=design)
    return Explanation(plain.fit(own.design)[0] - deviance - PENALTY * count, rest, factor)


def best(*explanations: Explanation) -> Explanation:
    return max(explanations, key=lambda each: each.gain)


def of_errors(own: Residuals, frees_scatter: bool) -> Explanation:
    """Put a factor on the errors of the response, of the covariates, or of all, as fits best."""
    own = _few_draws(own)  # as in the refit, so that no part is more than the whole
    spec, every = own.spec, own.from_errors
    x = tuple(
        spec.table.covariates[j] for j in range(spec.table.p) if spec.table.error_sd[:, j].any()
    )
    of_y = np.minimum(own.own_errors, every)
    share = np.mean(of_y / every.clip(1e-300))
    parts = {(own.name,): of_y, x: every - of_y, (*x, own.name): every}
    if spec.table.cov[
        :, : spec.table.p, spec.table.p :
    ].any():  # then the variance has no two parts
        parts = {(*x, own.name): every}
    elif not x or share > 1 - _MINOR_SHARE:
        parts = {(own.name,): of_y}
    elif share < _MINOR_SHARE:
        parts = {x: every - of_y}
    fits = (
        refit(own, frees_scatter=frees_scatter, scaled=part)._replace(scaled=names)
        for names, part in parts.items()
    )
    first, *others = sorted(fits, key=lambda each: -each.gain)
    # To scale the wrong ones would move the slope, and then no check would fail.
    is_clear = all(first.gain > each.gain + CLEARLY_BETTER for each in others)
    return first if is_clear else first._replace(scaled=())


def bends(own: Residuals) -> dict[int | str, tuple[float, list[np.ndarray]]]:
    """Give a rough deviance and the columns of each polynomial, by degree, and of a "break"."""
    x, n = own.x[:, own.spec.table.numeric], own.spec.table.n
    values, precision = (own.values.mean(axis=0) + own.mean - own.mean.mean())[None], own.weight**2
    line = np.column_stack([np.ones(n), own.x])

    def squares(columns: list[np.ndarray]) -> float:
        return (_less_fit(values, np.column_stack([line, *columns]), precision)[0] ** 2) @ precision

    found: dict[int | str, list[np.ndarray]] = {
        degree: [column**power for column in x.T for power in range(2, degree + 1)]
        for degree in range(2, len(POWER_NAMES) + 1)
    }
    if 0 in own.spec.table.numeric and n > 2 * _FEWEST_BEYOND:
        inner = np.sort(x[:, 0])[_FEWEST_BEYOND - 1 : n - _FEWEST_BEYOND + 1]
        places = np.r_[
            inner[evenly(len(inner), _BREAKS)], np.linspace(inner[0], inner[-1], _BREAKS)
        ]
        at = min(places, key=lambda at: squares([(x[:, 0] - at).clip(0)]))
        # The step lets the break move a little.
        found["break"] = [(x[:, 0] - at).clip(0), 1.0 * (x[:, 0] > at)]
    sums = {key: squares(columns) for key, columns in found.items()}
    unit = max(min(sums.values()) / max(n - len(line.T), 1), 1e-300)
    return {key: (sums[key] / unit + PENALTY * len(own), own) for key, own in found.items()}


def of_curvature(own: Residuals) -> Explanation:
    curves = sorted(bends(own).values(), key=lambda each: each[0])
    return best(refit(own, curves[0][1]), *(refit(own, [each]) for each in products(own).values()))


def of_changing_scatter(own: Residuals, both_ends: bool = True) -> Explanation:
    x = own.x.clip(-4, 4)
    shapes = [x, np.hstack([x, x[:, own.spec.table.numeric] ** 2])][: 1 + both_ends]
    return best(*(refit(own, trends=each) for each in shapes))


def of_fixed_slopes(own: Residuals) -> Explanation:
    fixed = own.fixed_slopes
    columns = [own.x[:, j] - own.origin[j] for j in fixed]
    return best(
        refit(own, columns),
        *(refit(own, [each]) for each in columns[: len(fixed) * (len(fixed) > 1)]),
    )


def of_clusters(own: Residuals, clusters: Clusters) -> Explanation:
    """Give each cluster a normal amount of the pattern, with a fitted spread."""
    own, information = _few_draws(own), clusters.information
    amounts, basis = clusters.amounts(own.z), own.basis()
    squares, total = (amounts**2).mean(axis=0), (own.z**2).sum(axis=1).mean()
    used = information > 0
    relative, count = information / information[used].mean(), own.spec.table.n - used.sum()

    def variances(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        within = np.exp(numbers[1]) if "scatter" not in own.fixed else 1.0
        return within, within + np.exp(numbers[0]) * relative

    def deviance(numbers: np.ndarray) -> float:
        within, along = variances(numbers)
        rest = (total - squares.sum()) / within + count * np.log(within)
        return rest + (squares / along + np.log(along))[used].sum()

    numbers = _least(deviance, [np.log(squares[used].mean()), 0.0], [(-10, 60), (-10, 3)])
    within, along = variances(numbers)
    shrink = amounts * (1 - np.sqrt(within / along)) / np.sqrt(information.clip(1e-300))
    z = (own.z - shrink[:, clusters.codes] * clusters.pattern) / np.sqrt(within)
    before = total - ((own.z @ basis) ** 2).sum(axis=1).mean()
    return Explanation(before - deviance(numbers) - PENALTY, _rescaled(own, z, within))


def _rescaled(own: Residuals, z: np.ndarray, factor: float | np.ndarray) -> Residuals:
    """Give these scores, with variances that are multiplied by a change of the scatter."""
    variance = own.variance * factor
    return replace(own, z=z, variance=variance, intrinsic=(variance - own.from_errors).clip(0))


def of_differing_scatters(own: Residuals) -> Explanation:
    """Give each group an inverse-gamma factor on its variance, which makes it a Student-t."""
    assert own.spec.effects.groups is not None
    codes, own = own.spec.effects.groups.codes, _few_draws(own)
    squares, sizes = np.bincount(codes, (own.z**2).mean(axis=0)), np.bincount(codes)

    def deviance(numbers: np.ndarray) -> float:
        dof, scale = np.exp(numbers[0]), np.exp(numbers.sum())
        constant = special.gammaln((dof + sizes) / 2) - special.gammaln(dof / 2)
        return (
            (dof + sizes) * np.log((scale + squares) / 2) - dof * np.log(scale / 2) - 2 * constant
        ).sum()

    numbers = _least(deviance, [2.0, 0.0], [(0, 8), (-10, 60)])
    factor = ((np.exp(numbers.sum()) + squares) / (np.exp(numbers[0]) + sizes))[codes]
    gain = squares.sum() - deviance(numbers) - PENALTY
    return Explanation(gain, _rescaled(own, own.z / np.sqrt(factor), factor))

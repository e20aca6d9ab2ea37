"""Estimate how far a fit moves between two readings of the same rows, without sampling.

Each reading gets a maximum-likelihood line, with one normal population and uncorrelated scatters,
and with outliers if the model has them.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.effects.pilot import levelled, rough_offsets
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.forms import NormalError
from pymc_lrgs.parts.scatter.robust import Mode, find_curve_mode, find_modes
from pymc_lrgs.priors import OUTLIER_LEAST_SCALE
from pymc_lrgs.spec import Spec

NOTABLE_SHIFT = 0.5  # in sigma
_MOST_ROWS, _MOST_STEPS, _MOST_MODES = 300, 25, 12
_STEP_LENGTHS = np.array([2, 1, 0.5, 0.2, 0.05, 0.01])
_NUDGE = 1e-6  # of a finite difference
_PROBE = 0.5  # in sigma, over which a curvature is measured
_OUTLIER_PRECISION = 0.5  # holds the outliers near their start, in a table that has hardly any
_RIDGE = 0.1  # keeps what the rows say nothing about from making the information singular


class Shift(NamedTuple):
    result: str
    sigmas: float
    at_least: float  # allows for having fitted only some of the rows

    def __str__(self) -> str:
        return f"{self.result} by roughly {self.sigmas:.{int(self.sigmas < 5)}f} sigma"


def read_with(spec: Spec, new_forms: dict[int, ErrorForm]) -> Spec:
    """Read the table again with these errors, and with gaps for limits after a row's first."""
    raw, kept = spec.table.raw, ~spec.table.further_limits
    values, cov = (
        np.where(kept, spec.table.stated_values, np.nan),
        spec.table.stated_cov * outer(kept),
    )
    table = replace(spec.table, values=values, cov=cov, limits=spec.table.limits * kept, raw=None)
    own = raw.forms if raw else [NormalError(e, e) for e in spec.table.error_sd.T]
    forms = [new_forms.get(j, form) for j, form in enumerate(own)]
    x_scatter, samples = (raw.x_scatter, raw.samples) if raw else (None, None)
    return replace(
        spec, table=with_error_forms(table, forms, spec.table.log, x_scatter, samples=samples)
    )


def _with_bends(
    spec: Spec, x: np.ndarray, offsets: np.ndarray, scale: np.ndarray
) -> tuple[SharedBasis, int]:
    """Keep the largest shared modes. Before them, put modes that bend the line in (n, k) ``x``.

    Those include the groups' rough (n, k) ``offsets``, which would otherwise count as scatter.
    """
    line, powers = np.column_stack([np.ones(spec.table.n), x]), np.hstack([x**2, x**3])
    bends = (powers - line @ np.linalg.lstsq(line, powers, rcond=1e-8)[0]).T
    bends = np.vstack([bends, offsets.T])
    shifts = bends[:, None, :, None] * np.diag(scale)[spec.table.p :, None] * ~spec.table.missing
    shifts = shifts.reshape(-1, *spec.table.values.shape)
    shares, count = 0 * shifts, len(shifts)
    if spec.effects.shared:
        own = spec.effects.shared.as_dense(spec.effects.groupings, _MOST_MODES)
        gains = 0 * own.shifts if own.shares is None else own.shares
        sizes = np.nansum(((own.shifts + gains * spec.table.values) / scale) ** 2, axis=(1, 2))
        kept = np.sort(np.argsort(-sizes)[:_MOST_MODES])
        shifts, shares = np.vstack([shifts, own.shifts[kept]]), np.vstack([shares, gains[kept]])
    return SharedBasis.of_dense(
        shifts, ("",) * len(shifts), shares if shares.any() else None
    ), count


class _Line:
    """The parameters as one vector in standard units, of which the results come first.

    Those are the heights, slopes and log scatters. Then come the population's means and log widths,
    where they matter, the outliers' share, width and offsets, and the amplitudes of the modes.
    With outliers, ``robust`` is the pilot fit from which they start.
    """

    def __init__(
        self, spec: Spec, share: float, curved: bool, robust: Mode | None, offsets: np.ndarray
    ) -> None:
        p, m, values = spec.table.p, spec.table.m, np.ma.masked_invalid(spec.table.values)
        core = robust.core if robust else np.ones(spec.table.n, bool)
        centre, scale = values[core].mean(axis=0).filled(0), values[core].std(axis=0).filled(0)
        self.scaling, self.robust = Standardization(centre, scale + (scale == 0), p), robust
        x, y = np.hsplit(self.scaling.standard(values).filled(0), [p])
        self.correlation = 0.999 * x[core].T @ x[core] / core.sum() + 0.001 * np.eye(p)
        free = range(p) if spec.population_is_selected else spec.table.uncertain_covariates
        self.free = np.eye(p)[list(free)]
        # Under a cut the line stays straight, since selection itself bends what is seen.
        bent = spec.table.numeric if curved and not spec.selection else []
        self.modes, bends = _with_bends(spec, x[:, bent], offsets, self.scaling.scale)
        slope = np.linalg.lstsq(x[core], y[core], rcond=1e-6)[0]
        scatter = np.log((y - x @ slope)[core].std(axis=0).clip(1e-6))
        self.floor = self.scaling.y_scale * np.exp(scatter)
        sizes = [m, m * p, m, len(free), len(free), (2 + m) * bool(robust), len(self.modes.labels)]
        self.ends = np.cumsum(sizes)[:-1]
        self.tolerance = 1e-3 * share  # a gain in log likelihood that is not worth another step
        self.start = np.concatenate(
            [np.zeros(m), slope.T.ravel(), scatter, np.zeros(sum(sizes[3:]))]
        )
        # A shared error's prior is weakened as the data are, by the share of the rows in use.
        self.prior = share * (np.arange(len(self.start)) >= self.ends[-1] + bends)
        self.prior[slice(*self.ends[-2:])] = _OUTLIER_PRECISION

    def parameters(self, vectors: np.ndarray) -> Parameters:
        height, slope, scatter, mean, width, wild, amplitudes = np.hsplit(vectors, self.ends)
        units = self.scaling
        slope = slope.reshape(len(vectors), *units.slope_scale.shape) * units.slope_scale
        found = {
            "intercept": units.y_center + units.y_scale * height - slope @ units.x_center,
            "slope": slope,
            "scatter_cov": outer(units.y_scale * np.exp(scatter)) * np.eye(len(units.y_scale)),
            "shared_error": amplitudes,
        }
        if units.p:
            widths = units.x_scale * np.exp(width @ self.free)
            found["population_mean"] = (units.x_center + units.x_scale * (mean @ self.free))[
                :, None
            ]
            found["population_cov"] = (outer(widths) * self.correlation)[:, None]
        if robust := self.robust:
            excess = max((robust.width / self.floor).max() - OUTLIER_LEAST_SCALE, 1)
            scale = OUTLIER_LEAST_SCALE + excess * np.exp(wild[:, 1])
            found["outlier_fraction"] = special.expit(special.logit(robust.fraction) + wild[:, 0])
            found["outlier_scale"], found["outlier_floor"] = scale, self.floor + 0 * wild[:, 2:]
            found["outlier_offset"] = scale[:, None] * self.floor * wild[:, 2:]
        return found

    def fit(self, spec: Spec, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the best vector, the results' sigmas, and each point's (n, vector) influence.

        The information is the sum of the squares of the points' scores (Berndt et al. 1974).
        """
        spec = replace(
            spec,
            effects=replace(
                spec.effects, shared=self.modes if self.modes.labels else None, groupings=()
            ),
        )
        likelihood, size = (
            Likelihood(replace(spec, relation=LinearRelation(self.scaling))),
            len(vector),
        )
        for _ in range(_MOST_STEPS):
            logp = likelihood.logp(self.parameters(vector + _NUDGE * np.eye(size + 1, size, -1)))
            scores = np.nan_to_num((logp[1:] - logp[0]) / _NUDGE, posinf=0, neginf=0)
            cov = np.linalg.pinv(scores @ scores.T + np.diag(self.prior + _RIDGE), hermitian=True)
            step = cov @ (scores.sum(axis=1) - self.prior * vector)
            tried = vector + _STEP_LENGTHS[:, None] * step / max(1, abs(step).max())
            gains = (likelihood.logp(self.parameters(tried)) - logp[0]).sum(axis=1)
            gains = np.nan_to_num(gains - (tried**2 - vector**2) @ self.prior / 2, nan=-np.inf)
            if gains.max() > 0:
                vector = tried[gains.argmax()]
            if gains.max() < self.tolerance:
                break
        # Scores overstate the information if tails are heavy, so measure each result's curvature.
        sigma = np.sqrt(np.diag(cov))[: self.ends[2]]
        steps = _PROBE * cov[: len(sigma)] / sigma[:, None]
        tried = vector + np.vstack([0 * vector, steps, -steps])
        heights = likelihood.logp(self.parameters(tried)).sum(axis=1) - tried**2 @ self.prior / 2
        falls = 2 * heights[0] - heights[1:].reshape(2, -1).sum(axis=0)
        curvature = (falls + _RIDGE * (steps**2).sum(axis=1)) / _PROBE**2
        return vector, sigma / np.sqrt(np.where(curvature > 0, curvature, 1)), scores.T @ cov


def _result_names(table: Table) -> list[str]:
    """Name the heights, slopes and scatters, in the order of the vector."""
    of = [f" of {name!r}" * (table.m > 1) for name in table.responses]
    on = [f" on {name!r}" * (table.p > 1) for name in table.covariates]
    height = "the relation's height" if table.p else "the mean"
    slopes = [f"the slope{y}{x}" for y in of for x in on]
    return [*(height + y for y in of), *slopes, *(f"the scatter{y}" for y in of)]


@dataclass(frozen=True, eq=False)
class Trial:
    """Some of a table's rows, to be fitted as they were stated and as they might be read."""

    spec: Spec
    curved: bool
    outliers: bool

    @cached_property
    def rows(self) -> np.ndarray:
        return evenly(self.spec.table.n, _MOST_ROWS)

    @cached_property
    def stated(self) -> Spec:
        return read_with(self.spec.of_points(self.rows), {})

    @cached_property
    def _robust(self) -> Mode | None:
        if not self.outliers:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the model's own pilot fit gives them
            few = levelled(self.stated)
            modes = find_curve_mode(few, 3) if self.curved else find_modes(few.table, True)
        return modes[0] if modes else None

    @cached_property
    def _offsets(self) -> np.ndarray:
        """The rows' rough offsets in units of the responses' spread, if groups have any."""
        whole, groups = self.spec, self.spec.effects.groups
        if groups is None or not groups.intercept_varies or whole.selection:
            return np.zeros((len(self.rows), 0))
        spread = np.nanstd(whole.table.values[:, whole.table.p :], axis=0).clip(1e-300)
        return (rough_offsets(whole) / spread)[groups.codes[self.rows]]

    def shift_to(self, other: Spec) -> Shift:
        """Find the result that another reading moves most, in the sigma of the whole table."""
        share, names = self.stated.table.n / self.spec.table.n, _result_names(self.stated.table)
        line = _Line(self.stated, share, self.curved, self._robust, self._offsets)
        with np.errstate(all="ignore"):  # a trial step may go where the likelihood is zero
            after, sigma, pulls = line.fit(other, line.start)
            before, _, stated_pulls = line.fit(self.stated, after)
        moved, sigma = abs(after - before)[: len(names)], np.sqrt(share) * sigma
        # A scatter that falls to zero has moved by its own size, though its logarithm has no bound.
        scatters = slice(*line.ends[1:3])
        moved[scatters] = -np.expm1(-moved[scatters])
        doubt = np.sqrt((1 - share) * ((pulls - stated_pulls) ** 2).sum(axis=0))[: len(names)]
        at_least = (moved - 2 * doubt) / sigma
        k = at_least.argmax()
        return Shift(names[k], moved[k] / sigma[k], at_least[k])

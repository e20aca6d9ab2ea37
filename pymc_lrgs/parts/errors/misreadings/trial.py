"""Estimate how far a fit moves between two readings of the same table, without sampling.

A reading is a `Spec`: the one that the user stated, or one with a suspected mistake put right. Each
gets a maximum-likelihood line, on k of the table's n points. Its "results" are the heights (the
responses at the mean of x), the slopes and the log scatters. Let a result have the estimate t as
stated, and t' with the standard error s in the other reading. The whole table would give the error
s sqrt(k / n), so in those units

    shift = |t' - t| / (s sqrt(k / n)).

To first order, an estimate is a sum over the points of their influences u_i. So using only k points
gives t' - t the variance (1 - k / n) sum_i (u'_i - u_i)^2, where the first factor is the finite
population correction. `Shift.at_least` takes two such standard errors off |t' - t|.

A fit gives ``vector``, all its unknowns in standard units, with the results first; ``sigma``,
the results' standard errors s; and ``influence``, the u_i as (k, unknown). ``line.results`` and
``line.log_scatters`` index that vector.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.forms import NormalError
from pymc_lrgs.parts.errors.misreadings.trial_line import TrialLine, least_squares
from pymc_lrgs.parts.errors.misreadings.trial_part import TrialPart, trial_parts
from pymc_lrgs.refusals import REFUSALS
from pymc_lrgs.spec import Spec

# The least bias that is worth a warning, in sigma. It cuts a 68% interval's coverage to 62%.
NOTABLE_SHIFT = 0.5
# A trial fits no more points than this, so that its cost does not grow with the table.
_MOST_POINTS = 300
# The lower bound on a shift is this many standard errors down: a one-sided confidence of 98%.
_STANDARD_ERRORS = 2


class Shift(NamedTuple):
    """How far one result moves, in the sigma of the whole table."""

    result: str
    sigmas: float
    at_least: float  # allows for having fitted only some of the points

    def __str__(self) -> str:
        decimals = 1 if self.sigmas < 5 else 0
        return f"{self.result} by roughly {self.sigmas:.{decimals}f} sigma"


def read_with(spec: Spec, new_forms: dict[int, ErrorForm]) -> Spec:
    """Read the table again, with new forms of error for the variables that key ``new_forms``.

    Further limits become missing values, since a trial fit has no coordinates for their depths.
    """
    table = spec.table
    kept = ~table.further_limits
    stated = replace(
        table,
        values=np.where(kept, table.stated_values, np.nan),
        cov=table.stated_cov * outer(kept),
        limits=np.where(kept, table.limits, 0),
        raw=None,
    )
    raw = table.raw  # the errors as they were given; None if all are plain normal ones
    # A form takes the lengths of the bar's two sides, which are equal for a normal error.
    old_forms = raw.forms if raw else [NormalError(sd, sd) for sd in table.error_sd.T]
    forms = [new_forms.get(j, form) for j, form in enumerate(old_forms)]
    x_scatter = raw.x_scatter if raw else None
    samples = raw.samples if raw else None
    reread = with_error_forms(stated, forms, table.log, x_scatter, samples=samples)
    return replace(spec, table=reread)


def is_refused(spec: Spec) -> bool:
    """Say whether ``model`` would refuse the features of a table that has been read again."""
    try:
        for refusal in REFUSALS:
            refusal.check(spec.features, spec.table.names)
    except ValueError:
        return True
    return False


def _result_names(table: Table) -> list[str]:
    """Name the heights, slopes and scatters, in the order of a trial line's coordinates."""
    of_responses = [f" of {name!r}" for name in table.responses] if table.m > 1 else [""]
    on_covariates = [f" on {name!r}" if table.p > 1 else "" for name in table.covariates]
    height = "the relation's height" if table.p else "the mean"
    heights = [height + of for of in of_responses]
    slopes = [f"the slope{of}{on}" for of in of_responses for on in on_covariates]
    scatters = [f"the scatter{of}" for of in of_responses]
    return heights + slopes + scatters


@dataclass(frozen=True, eq=False)
class Trial:
    """Some of a table's points, to be fitted as they were stated and as they might be read."""

    spec: Spec

    @cached_property
    def points(self) -> np.ndarray:
        """The indices of the k points that are fitted."""
        return evenly(self.spec.table.n, _MOST_POINTS)

    @property
    def share(self) -> float:
        """k / n."""
        return len(self.points) / self.spec.table.n

    @cached_property
    def stated(self) -> Spec:
        """The model of those points, as the user stated it."""
        return read_with(self.spec.of_points(self.points), {})

    @cached_property
    def parts(self) -> list[TrialPart]:
        """What each part of the model asks of a trial fit."""
        return trial_parts(self.spec)

    @property
    def sample_is_distorted(self) -> bool:
        """Whether some part leaves objects out of the table because of their values."""
        return any(part.distorts_sample for part in self.parts)

    @cached_property
    def response_offsets(self) -> np.ndarray | None:
        """The (k, m) offsets that the parts add to the responses, if they add any."""
        estimates = [part.response_offsets() for part in self.parts]
        offsets = [estimate[self.points] for estimate in estimates if estimate is not None]
        return np.sum(offsets, axis=0) if offsets else None

    @cached_property
    def _line(self) -> TrialLine:
        """The line to fit: started from least squares, and with the parts' nuisance parameters.

        The population is fitted only in the uncertain covariates, unless a part needs it in all.
        """
        table = self.stated.table
        typical = np.ones(table.n, bool)
        for part in self.parts:
            marked = part.typical_points(self)
            if marked is not None:
                typical &= marked
        start = least_squares(table, typical)
        nuisances = [part.nuisance(self, start) for part in self.parts]
        fitted_covariates = table.uncertain_covariates
        if any(part.depends_on_population() for part in self.parts):
            fitted_covariates = list(range(table.p))
        return TrialLine(
            start,
            fitted_covariates=fitted_covariates,
            nuisances=[nuisance for nuisance in nuisances if nuisance is not None],
            share=self.share,
        )

    def shift_to(self, other: Spec) -> Shift:
        """Give the shift with the largest ``at_least``. ``other`` is a reading of the k points."""
        line = self._line
        with np.errstate(all="ignore"):  # a step may go where the likelihood is zero
            after = line.fit(other, line.start)
            before = line.fit(self.stated, after.vector)

        moved = abs(after.vector - before.vector)[line.results]
        # A change D in a log scatter is unbounded if one scatter is near zero. So use instead
        # 1 - exp(-D), which is (larger - smaller) / larger, and is D when that is small.
        moved[line.log_scatters] = -np.expm1(-moved[line.log_scatters])
        changes = (after.influence - before.influence)[:, line.results]
        standard_error = np.sqrt((1 - self.share) * (changes**2).sum(axis=0))

        sigma = np.sqrt(self.share) * after.sigma
        at_least = (moved - _STANDARD_ERRORS * standard_error) / sigma
        worst = at_least.argmax()
        name = _result_names(self.stated.table)[worst]
        return Shift(name, moved[worst] / sigma[worst], at_least[worst])

"""The parts of a chain that groups act on: a line, a curve, or the population beneath a curve.

A *height* is a response's mean where the covariates are zero, in standard units. A covariate that
is *measured once* has one measurement and one true value for a whole group. Its term is added to
the group's heights, so the points' own line leaves that covariate out.

With a curve, the true covariates are sampled. The population *beneath* the curve is then fitted to
them as to exact values, by a chain whose line has no responses. A `PointSet` is a copy of some
points, with an action that evaluates each one's log likelihood. A *normaliser* is a divisor of the
likelihood, which is worked out from censored points.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table, exact_table
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.records.line import Components, Line, basis_at, slopes_at
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.effects.kernels.covariate_amplitudes import Origins
from pymc_lrgs.parts.effects.kernels.information import Linearisation
from pymc_lrgs.parts.effects.kernels.measured_once import once_points


@dataclass
class EffectContext:
    """The relation and the points that some groupings' effects belong to."""

    line: Line  # the points' line, which gives the fixed part of the groups' heights and slopes
    mean_line: Line  # the same, with any covariates that are measured once
    components: Components  # of the population
    linearise: Linearisation  # gives the relation's derivatives at (n, p) covariates
    measurements: Callable[[], Table]  # gives the observed points, with rough normal errors
    scaling: Standardization  # of the table that ``measurements`` gives
    observed: PointSet  # the observed points, whose likelihood sums over their labels
    once: PointSet | None = None  # for covariates that are measured once, a point for each group
    given_labels: PointSet | None = None  # the copy of the observed points that is sorted by label
    state: ChainState | None = None  # the chain, if the observed points are its own
    origins: Origins | None = None  # what a shared error's matrix adds to the true covariates
    # What recomputes any terms of the likelihood that are cached, once the effects have changed.
    reweigh: list[Action] = field(default_factory=list)

    @property
    def censored(self) -> list[PointSet]:
        """The censored points, whose likelihoods give any normaliser. They take effects too."""
        if self.state is None:
            return []
        normalisers = self.state.target.normalisers
        return [points for normaliser in normalisers for points in normaliser.point_sets]

    @property
    def points_move(self) -> bool:
        """Whether other updates change the observed points' values."""
        return self.state is not None and self.state.points_move


def line_context(state: ChainState) -> EffectContext:
    """Describe a line, or the population alone if the ``state`` holds a curve's true covariates."""
    points = state.points
    line = state.line
    table = state.problem.spec.table
    scaling = state.problem.scaling

    def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (n, m, term) derivatives of f by its coefficients, and the (n, m, p) df / dx."""
        basis = basis_at(line, x)
        terms = np.broadcast_to(basis[:, None], (len(x), line.m, basis.shape[1]))
        return terms, slopes_at(line, x)

    def measurements() -> Table:
        """Give the table or, beneath a curve, the present true covariates as exact values."""
        if state.regression.relation.closed_form:
            return table
        true_x = out_of_blocks(points.blocks[:, : points.p], points.n)
        return exact_table(scaling.x_center + scaling.x_scale * true_x, table.covariates)

    return EffectContext(
        line=line,
        mean_line=state.whole_line,
        components=state.components,
        linearise=linearise,
        measurements=measurements,
        scaling=scaling,
        # Row i belongs to point i, and has a log weight of 0.
        observed=PointSet.about_line(state.record, np.arange(points.n), np.zeros(points.n)),
        once=once_points(state.regression),
        given_labels=PointSet.given_labels(state.record),
        state=state,
    )

"""Covariates that have one measurement, and one true value, for a whole group.

Such a true value is a group parameter. It adds slope * value to the group's intercepts. So there
are two lines: the *mean line* has all the covariates, and the *points' line* leaves these out.
The covariate's measurement is one more term in the group's likelihood.
"""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Integers, Matrix, Writes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Line, new_components, new_line
from pymc_lrgs.mcmc.records.points import EffectFields
from pymc_lrgs.spec import Spec


def once_points(problem: Problem) -> PointSet | None:
    """Make a point of each group's measurements, if there are any.

    A point's true covariates are its population's draw plus an effect, its ``origin``. These points
    get a population with zero mean and zero width, so their true values equal that effect.
    """
    once = problem.spec.effects.once
    if not once:
        return None
    by_group = Problem(problem.spec.effects.measured_once(problem.spec), ignores_population=True)
    return PointSet.of_rows(
        by_group.likelihood.rows,
        problem.scaling.of(once),
        EffectFields(origin=len(once)),
        new_line(by_group),
        new_components(1, len(once)),
    )


class LineCopy(Record):
    source: Matrix  # (response, 1 + covariate): the mean line's coefficients
    columns: Integers  # those of its columns that are not for covariates measured once
    target: Matrix  # (response, len(columns)): the points' coefficients


@kernel
def copy_line(copy: Writes[LineCopy]) -> None:
    """Set target = source[:, columns]."""
    for r in range(len(copy.source)):
        for k in range(len(copy.columns)):
            copy.target[r, k] = copy.source[r, copy.columns[k]]


def line_copier(spec: Spec, mean_line: Line, points_line: Line) -> Action:
    """Give the action that sets the points' line from the mean line."""
    columns = np.delete(np.arange(1 + spec.table.p), 1 + np.array(spec.effects.once))
    copy = LineCopy(source=mean_line.coefficients, columns=columns, target=points_line.coefficients)
    return copy_line.bind(copy)

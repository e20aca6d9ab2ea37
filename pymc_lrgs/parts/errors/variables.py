"""Add the variables of the measurement errors and of limits.

``error_scale`` is a factor on a variable's errors. ``x_scatter`` is the scatter of a true
covariate about a hidden one, on which the responses depend. ``limit_depth`` says how far beyond
each further limit the measurement lies. (A point's first limit is integrated out in closed form.)

The user gives each entry of the first two as a number or as a prior. A parameter is *fitted* if
any of its entries has a prior. Each step returns the names of the likelihood's new inputs.
"""

import numpy as np

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.vectors import Gamma
from pymc_lrgs.graph.priors.positive import add_positive
from pymc_lrgs.parts.errors.rows import report_misfit

# Starting values, which are conventions.
_STARTING_DEPTH = 0.5
_STARTING_X_SCATTER = 0.2  # in standard units


def add_errors_variables(builder: Builder) -> None:
    builder.at(Stage.LIMITS, _add_depths)
    builder.at(Stage.ERRORS, _add_error_parameters)
    builder.at(Stage.AFTER_LIKELIHOOD, _report_misfit)


def _add_depths(builder: Builder) -> tuple[str, ...]:
    """Add one positive depth for each further limit in the table."""
    count = int(builder.likelihood.marginal.further_limits.sum())
    if not count:
        return ()
    builder.dimension("further_limit", range(count))
    # A depth is a variable of integration, so it should have no prior. But PyMC must be able to
    # draw it. So it gets Exponential(1), and the likelihood divides by that density.
    builder.parameter(Gamma, "limit_depth", np.full(count, _STARTING_DEPTH), shape=1.0, rate=1.0)
    return ("limit_depth",)


def _add_error_parameters(builder: Builder) -> tuple[str, ...]:
    """Add ``error_scale`` and ``x_scatter`` if they are fitted. Record them if they are numbers."""
    spec = builder.spec
    given = spec.errors.priors
    assert given is not None
    for name, entries, guess in (
        ("error_scale", given.scale, 1.0),
        ("x_scatter", given.x_scatter, _STARTING_X_SCATTER * spec.scaling.x_scale),
    ):
        if name in spec.errors.fitted:
            add_positive(builder, name, entries, guess)
        elif getattr(spec.priors, name) is not None:
            builder.record(name, np.array(entries), spec.parameters[name].dims)
    return spec.errors.fitted


def _report_misfit(builder: Builder) -> None:
    """Warn if a sum of normals approximates some point's error likelihood badly."""
    report_misfit(builder.likelihood.rows)

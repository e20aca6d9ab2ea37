"""Add the variables of the measurement errors and of limits.

``error_scale`` is a factor on a variable's errors. ``x_scatter`` is the scatter of a true
covariate about a hidden one, on which the responses depend. ``limit_depth`` says how far beyond
each further limit the measurement lies. (A point's first limit is integrated out in closed form.)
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
    count = int(builder.likelihood.marginal.further_limits.sum())
    if not count:
        return ()
    builder.dimension("further_limit", range(count))
    # This Exponential(1) prior lets PyMC draw a depth. The likelihood cancels it.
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
    report_misfit(builder.likelihood.rows)

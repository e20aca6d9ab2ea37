"""Add the parameters of the errors themselves: their scale, the scatter of x, and shared sizes."""

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.priors.positive import add_positive
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import PARAMETERS
from pymc_lrgs.parts.errors.priors import ErrorPriors
from pymc_lrgs.priors import Priors
from pymc_lrgs.spec import Spec


def add_error_parameters(build: Builder, table: Table, priors: Priors) -> tuple[str, ...]:
    """Add what the priors say of the errors, and name the variables that the likelihood takes."""
    given = ErrorPriors.read(priors, table, table.log)
    for name, entries in (("error_scale", given.scale), ("x_scatter", given.x_scatter)):
        if name in given.parameters:
            guess = 1.0 if name == "error_scale" else 0.2 * build.scaling.x_scale
            add_positive(build, name, entries, guess)
        elif getattr(priors, name) is not None:
            build.record(name, np.array(entries), PARAMETERS[name].dims)
    return given.parameters


def add_shared_sizes(build: Builder, spec: Spec, sizes: list[Array]) -> None:
    """Add the fitted sizes of shared errors, whose priors are in the order of their labels."""
    assert spec.effects.shared is not None
    build.dimension("size", spec.effects.shared.size_names)
    guess = 0.2 * build.scaling.scale[spec.effects.shared.variables].min()
    add_positive(build, "shared_size", sizes, guess, needs="shared_error")


def add_errors_variables(builder: Builder) -> None:
    pass

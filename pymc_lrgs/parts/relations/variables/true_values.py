"""True values as variables of the model, for relations that cannot integrate them out."""

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.distributions.vectors import Flat
from pymc_lrgs.graph.transforms.bounded import NearMeasured
from pymc_lrgs.inputs.table import exact_table
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.spec import Spec


def near_measured(spec: Spec, columns: slice | int) -> NearMeasured:
    """Make the transform (true value - measurement) / error, for these columns of the table.

    A gap, a limit, and a value with a huge error have the variable's standard unit as their error.
    """
    table = spec.table
    scaling = spec.scaling
    center = np.where(table.missing, scaling.center, table.values)
    scale = np.where(table.detected, np.minimum(table.error_sd, scaling.scale), scaling.scale)
    # A limit with no error is a bound on the true value.
    bound_side = np.where(table.error_sd == 0, table.limits, 0)
    standard_units = (scaling.center[columns], scaling.scale[columns])
    return NearMeasured(
        center[:, columns], scale[:, columns], bound_side[:, columns], standard_units
    )


def add_x_true(builder: Builder) -> Array:
    """Add the (n, p) true covariates, with the population as their prior."""
    spec = builder.spec
    x = builder.start.x
    dims = ("point", "covariate")
    transform = near_measured(spec, slice(spec.table.p))
    components = builder.present(*COMPONENTS)
    prior: Distribution
    if not components:
        prior = Flat(name="x_true", dims=dims, start=x, transform=transform)
    else:
        # Their density is the likelihood of a table that has no errors and no responses.
        exact = spec.of_table(exact_table(x, spec.table.covariates), spec.relation.of_covariates())
        prior = Measurements(
            name="x_true",
            dims=dims,
            start=x,
            parents=components,
            transform=transform,
            likelihood=Likelihood(exact),
        )
    return builder.add(prior)

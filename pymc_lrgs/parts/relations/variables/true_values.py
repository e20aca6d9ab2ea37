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
    """Make the transform between true values and NUTS's coordinates u, for these table columns.

    With s the variable's standard unit, the true value is:

        a detection              measurement + min(error, s) u
        a missing value          the variable's centre + s u
        a limit with an error    limit + s u
        a limit with no error    limit - s exp(u) if upper, and limit + s exp(u) if lower

    The transform only shapes the coordinates. It does not change the posterior.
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
    # The population's weights, means and covariances. A flat population has none.
    components = builder.present(*COMPONENTS)
    prior: Distribution
    if not components:
        prior = Flat(name="x_true", dims=dims, start=x, transform=transform)
    else:
        # The density sum_k w_k N(x | mu_k, T_k) is the likelihood of a table that has no errors
        # and no responses. Here x only gives that table its shape.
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

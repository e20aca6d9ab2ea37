"""Choose the map between a parameter and the unconstrained coordinates in which NUTS moves.

    some entries are fixed (option ``free``)   linear, in the other entries
    a variance with a finite option ``cap``    logit
    a covariance matrix                        log standard deviations, and correlations
    a break point, or a fraction               logit, between the option ``ends`` or 0 and 1
    an offset in y, whose prior is Student's   arcsinh, to shorten the tails
    a standard deviation of y                  log
    K weights that sum to one                  K - 1 log ratios
    correlations between the responses         entries of their Cholesky factor
    a positive number                          log(value - lower bound)
    integer labels                             none, since NUTS cannot move them
    anything else                              linear

The first line that applies is taken. Each map also removes the parameter's units, in which
value = center + scale * (value in standard units). A ``POSITIVE`` parameter has no units, and the
``center`` of its map is the lower bound. A ``cap`` is an upper bound in standard units, and is
given only for the variance of a single covariate.
"""

from typing import Any

import numpy as np

from pymc_lrgs.graph.transforms.base import Shape, Unconstraining
from pymc_lrgs.graph.transforms.bounded import Interval, Logarithm, LowerBounded, Simplex
from pymc_lrgs.graph.transforms.matrices import CappedVariance, Correlations, Covariance
from pymc_lrgs.graph.transforms.unbounded import Affine, PartlyFixed, Sinh
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.parameters import Parameter, Space


def transform_for(
    parameter: Parameter, shape: Shape, scaling: Standardization, **options: Any
) -> Unconstraining | None:
    """Give the transform for a value of this shape. ``options`` go to its constructor."""
    center, scale = parameter.center_and_scale(scaling)
    if parameter.of_population:
        scaling = scaling.of_population()  # keeps the covariates that the population describes
    if "free" in options:
        return PartlyFixed(center, scale, **options)
    if options.get("cap", np.inf) < np.inf:
        return CappedVariance(scaling.x_scale, options["cap"])
    match parameter.space:
        case Space.X_COV:
            return Covariance(scaling.x_scale, batch=shape[:-2])
        case Space.Y_COV:
            return Covariance(scaling.y_scale, batch=shape[:-2])
        case Space.STANDARD_COV:
            return Covariance(np.ones(shape[-1]), batch=shape[:-2])
        case Space.BREAK_POINT | Space.FRACTION:
            return Interval(shape, center, scale, **options)
        case Space.Y_OFFSET:
            return Sinh(shape, center, scale, **options)
        case Space.Y_SD:
            return Logarithm(shape, center, scale)
        case Space.WEIGHTS:
            return Simplex((shape[0] - 1,))
        case Space.CORRELATIONS:
            return Correlations(len(scaling.y_scale))
        case Space.POSITIVE:
            return LowerBounded(shape, center=parameter.lower_bound)
        case Space.LABELS:
            return None
        case _:
            return Affine(shape, center, scale, **options)

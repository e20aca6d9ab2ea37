"""Choose a parameter's transform, from the space in which it lives."""

from typing import Any

import numpy as np

from pymc_lrgs.graph.transforms.base import Shape, Unconstraining
from pymc_lrgs.graph.transforms.bounded import Interval, LowerBounded, Simplex
from pymc_lrgs.graph.transforms.matrices import CappedVariance, Correlations, Covariance
from pymc_lrgs.graph.transforms.unbounded import Affine, PartlyFixed, Sinh
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.parameters import Parameter, Space


def transform_for(
    parameter: Parameter, shape: Shape, scaling: Standardization, **options: Any
) -> Unconstraining | None:
    """Give the transform of a value of this shape, made with the options. Labels have none."""
    center, scale = parameter.center_and_scale(scaling)
    if parameter.of_population:
        scaling = scaling.of_population()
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

"""Read ``scatter=`` and ``outliers=`` into the scatter part."""

import numpy as np

from pymc_lrgs.parts.populations.description import GaussianMixture
from pymc_lrgs.parts.scatter.part import Scatter


def read_scatter(description: object, outliers: bool) -> Scatter:
    """Make the part. None, like a mixture of one normal, is the normal scatter."""
    if description is None:
        return Scatter(outliers)
    if not isinstance(description, GaussianMixture):
        raise TypeError(
            f"scatter: must be a GaussianMixture, such as GaussianMixture(2), not {description!r}. "
            "To fix the scatter's size, or to give it a prior, use priors=Priors(scatter=...)."
        )
    concentration = np.unique(description.concentration)
    if len(concentration) > 1:
        raise ValueError(
            "scatter: the concentration must be one number, since the components are numbered "
            "only after the fit, by their offsets."
        )
    return Scatter(outliers, description.n_components, concentration.item())

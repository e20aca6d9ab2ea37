"""Number a mixture's components so that each keeps one meaning over the draws.

The posterior has them in order of the first response's offset. That fails if they differ only in
another response, or in their widths: the same component is then first in some draws and second in
others. So each offset and each width is tried as the key of the sort. The best key leaves the
components least spread over the draws:

    loss = sum over features f of mean_k Var_draws(f_k) / Var(f).

The features are the offsets, the log widths and the weight. Var(f) is over draws and components.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.parameters import Values

OF_A_COMPONENT = ("scatter_weight", "scatter_offset", "scatter_component_cov")
# The posterior's own order stands unless another has a loss that is lower by this much, which is
# half of one feature's variance. Where no key separates the components, the losses are about equal.
_CLEARLY_BETTER = 0.5


class Numbering(NamedTuple):
    draws: Values  # (draw, component, ...) for each name in OF_A_COMPONENT
    key: str  # "offset" or "width"
    response: int  # whose offset or width that is


def numbered(draws: Values) -> Numbering:
    """Sort the components of each draw by the best key."""
    offset = draws["scatter_offset"]
    m = offset.shape[2]
    log_width = np.log(np.diagonal(draws["scatter_component_cov"], axis1=2, axis2=3)) / 2
    features = np.dstack([offset, log_width, draws["scatter_weight"]])
    features = features / features.std(axis=(0, 1)).clip(np.finfo(float).tiny)

    each_draw = np.arange(len(features))[:, None]
    orders = [features[..., key].argsort(axis=1) for key in range(2 * m)]
    losses = np.array(
        [features[each_draw, order].var(axis=0).mean(axis=0).sum() for order in orders]
    )
    best = int(losses.argmin()) if losses.min() < losses[0] - _CLEARLY_BETTER else 0
    in_order = {name: draws[name][each_draw, orders[best]] for name in OF_A_COMPONENT}
    return Numbering(in_order, key="offset" if best < m else "width", response=best % m)

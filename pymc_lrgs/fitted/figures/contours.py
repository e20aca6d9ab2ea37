"""The regions of highest posterior density of two parameters, from their draws.

The density is a histogram, smoothed by a Gaussian. Both are made in whitened coordinates
u = L^-1 (draw - mean), where L L' is the draws' covariance, so that a narrow ridge stays narrow.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import gaussian_filter

from pymc_lrgs.fitted.figures.styles import LEVELS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_REACH = 5  # the histogram covers |u| < 5 on each axis, far beyond a normal's 95% region
_BINS_PER_UNIT = 8  # a bin is narrower than the kernel for up to 8^6 = 260,000 draws
# The density is divided by the fraction of the kernel that is inside the parameters' bounds. That
# is 1/2 at an edge and 1/4 at a square corner. This floor avoids dividing by 0 outside the bounds.
_LEAST_INSIDE = 0.2
_MOST_CORRELATION = 1 - 1e-12  # keeps L invertible


def draw_credible_regions(
    ax: "Axes", draws: np.ndarray, bounds: np.ndarray, color: "ColorType"
) -> None:
    """Fill the 68% and 95% regions of (2, N) draws.

    ``bounds[i]`` holds the least and the greatest value that parameter i can take.
    """
    mean = draws.mean(axis=1, keepdims=True)
    correlation = np.clip(np.corrcoef(draws)[0, 1], -_MOST_CORRELATION, _MOST_CORRELATION)
    cholesky = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    cholesky = draws.std(axis=1, keepdims=True) * cholesky
    edges = np.linspace(-_REACH, _REACH, 2 * _REACH * _BINS_PER_UNIT + 1)
    counts, _ = np.histogramdd(np.linalg.solve(cholesky, draws - mean).T, [edges, edges])

    middles = (edges[1:] + edges[:-1]) / 2
    u = np.meshgrid(middles, middles, indexing="ij")
    positions = mean[..., None] + np.tensordot(cholesky, u, 1)  # (2, bin, bin)
    clipped = positions.clip(bounds[:, 0, None, None], bounds[:, 1, None, None])
    inside = (clipped == positions).all(axis=0)

    # Scott's rule in two dimensions gives a kernel of width N^(-1/6) in u. Dividing by the share
    # of the kernel that is inside the bounds gives back what was smoothed beyond them.
    width = _BINS_PER_UNIT * draws.shape[1] ** (-1 / 6)
    share_inside = gaussian_filter(inside.astype(float), width).clip(_LEAST_INSIDE)
    density = gaussian_filter(counts, width) / share_inside

    # A region's level is the density at which the mass of all denser bins reaches its probability.
    # LEVELS is (0.683, 0.954). It is reversed because `contourf` needs increasing densities.
    ordered = np.sort(density[inside])[::-1]
    levels = np.interp(LEVELS[::-1], ordered.cumsum() / ordered.sum(), ordered)
    levels = np.append(np.unique(levels), 1.01 * density.max())  # the last is above the peak
    ax.contourf(clipped[0], clipped[1], density, levels, colors=[(color, 0.25), (color, 0.6)])

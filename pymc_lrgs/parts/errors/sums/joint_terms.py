"""Normal terms in k variables, for n points at once, and the ways in which fits move them.

A term is a function of u, a vector of k numbers:

    term(u) = exp(log_height - |w|² / 2),   w = W (u - centre).

W is its whitening matrix, so its covariance is (W'W)⁻¹.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.matrices import outer

# Near the smallest positive float. It is added to a sum that may be zero, before a division or log.
TINY = 1e-300
# The bound on |log term|. Floats end at exp(±709), so products and ratios of terms stay finite.
MOST_LOG_TERM = 200
# Added to the variances of a term, so that its covariance can always be factorised. Callers scale u
# to have a spread near 1, so this is negligible, yet well above rounding error.
JITTER = 1e-9


def parameters_per_term(k: int) -> int:
    """Count a term's height, its k means and its k (k + 1) / 2 covariances."""
    return (k + 1) * (k + 2) // 2


def quadratic_basis(w: np.ndarray) -> np.ndarray:
    """Give the basis functions 1, w_i and w_i w_j (j ≤ i) as (..., basis, node).

    ``w`` is (..., k, node).
    """
    i, j = np.tril_indices(w.shape[-2])
    constant = np.ones_like(w[..., :1, :])
    return np.concatenate([constant, w, w[..., i, :] * w[..., j, :]], axis=-2)


def gradient_and_hessian(coefficients: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate, at w = 0, the quadratic with these coefficients in `quadratic_basis`."""
    i, j = np.tril_indices(k)
    triangle = np.zeros((*coefficients.shape[:-1], k, k))
    triangle[..., i, j] = coefficients[..., 1 + k :]
    return coefficients[..., 1 : 1 + k], triangle + triangle.swapaxes(-1, -2)


class JointTerms(NamedTuple):
    """The same number of terms for each of n points. A point's function is the sum of its terms."""

    log_height: np.ndarray  # (n, term); -inf for a term that has been dropped
    centre: np.ndarray  # (n, term, k)
    whitening: np.ndarray  # (n, term, k, k): W

    @classmethod
    def from_moments(
        cls, nodes: np.ndarray, masses: np.ndarray, extra_variance: np.ndarray | float
    ) -> "JointTerms":
        """Give each term the sum (as its integral), mean and covariance of masses at some nodes.

        ``nodes`` is (n, k, node) and ``masses`` is (n, term, node). ``extra_variance``, which
        broadcasts to (n, term, k), is added to the variances.
        """
        n, k, _ = nodes.shape
        mass = masses.sum(axis=-1) + TINY
        centre = masses @ nodes.swapaxes(1, 2) / mass[..., None]
        products = (nodes[:, :, None] * nodes[:, None]).reshape(n, k * k, -1)
        second_moments = masses @ products.swapaxes(1, 2) / mass[..., None]
        cov = second_moments.reshape(n, -1, k, k) - outer(centre)
        chol = np.linalg.cholesky(cov + np.expand_dims(extra_variance, -1) * np.eye(k))
        of_unit_height = cls(np.zeros_like(mass), centre, np.linalg.inv(chol))
        return of_unit_height._replace(log_height=np.log(mass) - of_unit_height.log_weight)

    @classmethod
    def concatenate(cls, batches: list["JointTerms"], axis: int = 0) -> "JointTerms":
        """Join along the axis of points (0) or of terms (1)."""
        return cls(
            log_height=np.concatenate([terms.log_height for terms in batches], axis=axis),
            centre=np.concatenate([terms.centre for terms in batches], axis=axis),
            whitening=np.concatenate([terms.whitening for terms in batches], axis=axis),
        )

    @property
    def log_weight(self) -> np.ndarray:
        """The logarithm of each term's integral, height (2π)^(k/2) / |det W|."""
        k = self.centre.shape[-1]
        return self.log_height + k * LOG_2_PI / 2 - np.linalg.slogdet(self.whitening)[1]

    @property
    def cov(self) -> np.ndarray:
        root = np.linalg.inv(self.whitening)
        return root @ root.swapaxes(-1, -2)

    def of_points(self, index: np.ndarray) -> "JointTerms":
        return JointTerms(self.log_height[index], self.centre[index], self.whitening[index])

    def set_points(self, index: np.ndarray, terms: "JointTerms") -> None:
        """Overwrite the terms of these points."""
        self.log_height[index] = terms.log_height
        self.centre[index] = terms.centre
        self.whitening[index] = terms.whitening

    def keeping(self, kept: np.ndarray) -> "JointTerms":
        """Drop all but these (n, term) terms, by giving them no height."""
        return self._replace(log_height=np.where(kept, self.log_height, -np.inf))

    def evaluate(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the terms' (n, term, node) values and (n, term, k, node) w, at (n, k, node) nodes.

        Fits spend most of their time here, so it works in place.
        """
        n, term_count, k = self.centre.shape
        stacked = self.whitening.reshape(n, term_count * k, k)
        w = stacked @ nodes if k > 1 else stacked * nodes  # the same, but faster for k = 1
        w = w.reshape(n, term_count, k, -1)
        w -= self.whitening @ self.centre[..., None]
        exponent = np.einsum("ntkq,ntkq->ntq", w, w)
        exponent *= -0.5
        exponent += self.log_height[..., None]
        exponent.clip(-MOST_LOG_TERM, MOST_LOG_TERM, out=exponent)
        return np.exp(exponent, out=exponent), w

    def times_exp_quadratic(
        self, constant: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> "JointTerms":
        """Multiply each term by exp(c + g'w + w'H w / 2), for these c, g and H.

        Completing the square, the product has the precision P = I - H in w, which must be positive
        definite. It peaks at w = P⁻¹ g, where its log height has grown by c + g'P⁻¹ g / 2.
        """
        precision = np.eye(gradient.shape[-1]) - hessian
        peak = np.linalg.solve(precision, gradient[..., None])
        return JointTerms(
            log_height=self.log_height + constant + (gradient * peak[..., 0]).sum(axis=-1) / 2,
            centre=self.centre + np.linalg.solve(self.whitening, peak)[..., 0],
            whitening=np.linalg.cholesky(precision).swapaxes(-1, -2) @ self.whitening,
        )

    def split(self, direction: np.ndarray, offset: float) -> "JointTerms":
        """Split each term in two, at ±``offset`` along an (n, term, k) direction of its w.

        Along that direction each half has the variance 1 - offset², so that the pair has the
        term's mass, mean and covariance. With the unit vector v and a = 1 / √(1 - offset²), a half
        has the whitening (I + (a - 1) v v') W. Its height is a / 2 times the term's, since it has
        half the mass in 1 / a of the volume.
        """
        direction = direction + 1e-12  # so that a direction of zero can be normalised
        unit = (direction / np.linalg.norm(direction, axis=-1, keepdims=True))[..., None]
        shift = offset * np.linalg.solve(self.whitening, unit)[..., 0]
        narrowing = 1 / np.sqrt(1 - offset**2)
        whitening = self.whitening + (narrowing - 1) * unit @ unit.swapaxes(-1, -2) @ self.whitening
        log_height = self.log_height + np.log(narrowing / 2)
        lower = JointTerms(log_height, self.centre - shift, whitening)
        upper = JointTerms(log_height, self.centre + shift, whitening)
        return JointTerms.concatenate([lower, upper], axis=1)

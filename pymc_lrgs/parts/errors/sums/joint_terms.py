"""Normal terms in several variables, for many points at once, and the ways in which fits move them.

Each term is exp(log_height - |w|^2 / 2), where w = whitening (place - centre).
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.matrices import outer


def quadratic_features(w: np.ndarray) -> np.ndarray:
    """Give 1, w and the products in the lower triangle of w w', from (..., k, place)."""
    i, j = np.tril_indices(w.shape[-2])
    return np.concatenate([np.ones_like(w[..., :1, :]), w, w[..., i, :] * w[..., j, :]], axis=-2)


def gradient_and_hessian(coefficients: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate, at w = 0, the sum of `quadratic_features` with these coefficients."""
    half = np.zeros((*coefficients.shape[:-1], k, k))
    half[(..., *np.tril_indices(k))] = coefficients[..., 1 + k :]
    return coefficients[..., 1 : 1 + k], half + half.swapaxes(-1, -2)


class JointTerms(NamedTuple):
    log_height: np.ndarray  # (n, term)
    centre: np.ndarray  # (n, term, k)
    whitening: np.ndarray  # (n, term, k, k)

    @classmethod
    def matching(
        cls, places: np.ndarray, masses: np.ndarray, floor: np.ndarray | float
    ) -> "JointTerms":
        """Give each term the moments of its (n, term, place) masses at (n, k, place) places.

        ``floor`` (n, term, k) is added to the variances.
        """
        mass = masses.sum(axis=-1) + 1e-300
        k, products = places.shape[1], places[:, :, None] * places[:, None]
        centre = masses @ places.swapaxes(1, 2) / mass[..., None]
        squares = masses @ products.reshape(len(places), k * k, -1).swapaxes(1, 2) / mass[..., None]
        cov = squares.reshape(*mass.shape, k, k) - outer(centre)
        chol = np.linalg.cholesky(cov + np.expand_dims(floor, -1) * np.eye(k))
        unit = cls(0 * mass, centre, np.linalg.inv(chol))
        return unit._replace(log_height=np.log(mass) - unit.log_weight)

    @property
    def log_weight(self) -> np.ndarray:
        """The logarithm of each term's integral."""
        k = self.centre.shape[-1]
        return self.log_height + k * LOG_2_PI / 2 - np.linalg.slogdet(self.whitening)[1]

    @property
    def cov(self) -> np.ndarray:
        root = np.linalg.inv(self.whitening)
        return root @ root.swapaxes(-1, -2)

    def of_points(self, index: np.ndarray) -> "JointTerms":
        return JointTerms(*(part[index] for part in self))

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each term's value at (n, k, place) places, and its w as (n, term, k, place)."""
        n, count, k = self.centre.shape
        rows = self.whitening.reshape(n, count * k, k)
        w = (rows @ places if k > 1 else rows * places).reshape(n, count, k, -1)
        w -= self.whitening @ self.centre[..., None]
        logs = np.einsum("ntkq,ntkq->ntq", w, w)
        logs *= -0.5
        logs += self.log_height[..., None]
        return np.exp(logs.clip(-200, 200, out=logs), out=logs), w

    def times_exp(
        self, constant: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> "JointTerms":
        """Multiply each term by the exponential of a quadratic in its w."""
        precision = np.eye(gradient.shape[-1]) - hessian
        peak = np.linalg.solve(precision, gradient[..., None])
        return JointTerms(
            self.log_height + constant + (gradient * peak[..., 0]).sum(axis=-1) / 2,
            self.centre + np.linalg.solve(self.whitening, peak)[..., 0],
            np.linalg.cholesky(precision).swapaxes(-1, -2) @ self.whitening,
        )

    def halved(self, direction: np.ndarray, apart: float) -> "JointTerms":
        """Split each term in two, ``apart`` sigma to each side along a direction of its w.

        The pair has the term's mass, mean and covariance.
        """
        direction = direction + 1e-12
        unit = (direction / np.linalg.norm(direction, axis=-1, keepdims=True))[..., None]
        step = apart * np.linalg.solve(self.whitening, unit)[..., 0]
        narrowing = 1 / np.sqrt(1 - apart**2)
        whitening = self.whitening + (narrowing - 1) * unit @ unit.swapaxes(-1, -2) @ self.whitening
        log_height = self.log_height + np.log(narrowing / 2)
        halves = ((log_height, self.centre + side * step, whitening) for side in (-1, 1))
        return JointTerms(*(np.concatenate(pair, axis=1) for pair in zip(*halves, strict=True)))

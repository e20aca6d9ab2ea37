"""Priors on covariance and correlation matrices of order k.

A prior is stated for the covariance C in standard units, and so are its settings. The value is in
fit units: value = C * transform.scale, entry by entry. So its log density is that of C, less the
log Jacobian ``transform.log_volume``. A value may be a stack of independent matrices, and
log_volume is then that of the whole stack. ``logp`` gives the log density of the value, and
``draw`` draws a value. The code calls k ``size``.

``transform.scale`` has the entries s_i s_j, where s_i is variable i's standard unit. So each matrix
adds (k + 1) sum_i log s_i to log_volume. ``start`` has the value's shape. ``self.parents`` names
the variables on which a prior depends, and the argument ``parents`` has their values in fit units.

The Wishart and inverse-Wishart densities, with ``dof`` degrees of freedom, share the constant

    Z(dof) = 2^(dof k / 2) Gamma_k(dof / 2),

where Gamma_k is the multivariate gamma function.
"""

from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.special import betaln, gammaln, multigammaln
from scipy.stats import invwishart, wishart

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.graph.statements import Statement, distributed, matrix, number, numbers
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.likelihood.algebra import Parameters, diagonal, inverse_and_log_det
from pymc_lrgs.likelihood.correlations import correlation_matrix, correlations_of
from pymc_lrgs.matrices import Array
from pymc_lrgs.priors import HALF_T_DOF

# A rejection sampler gives up after this many, so that it reports an error and does not hang.
_MOST_PROPOSALS = 100_000


def _log_wishart_norm(dof: float, size: int) -> float:
    """Give log Z(dof)."""
    return dof * size / 2 * np.log(2) + multigammaln(dof / 2, size)


class _OnCovariance(Distribution):
    # If a population's prior is improper, each covariate needs this many detections times p + 1.
    detections_needed: ClassVar[int] = 1

    @property
    def n_matrices(self) -> int:
        return self.start.size // self.transform.size**2

    def inverted(self, value: Array) -> tuple[Array, Array]:
        """Give C^-1 and log |C|."""
        return inverse_and_log_det(value / self.transform.scale, self.transform.size)


class HalfT(_OnCovariance):
    """The prior of Huang and Wand (2013): half-t standard deviations, uniform correlations.

    With A = ``half_t_scale``, nu = HALF_T_DOF and dof = nu + k - 1, it is the mixture

        C ~ InverseWishart(2 nu diag(g), dof),   g_j ~ Gamma(shape 1/2, scale A^2).

    Integrating over g gives

        p(C) = c^k / Z(dof) |C|^(-(dof + k + 1) / 2) prod_j (nu (C^-1)_jj + A^-2)^(-(dof + 1) / 2),
        c = (2 nu)^(dof / 2) Gamma((dof + 1) / 2) / (Gamma(1 / 2) A).
    """

    label = "HuangWand"
    half_t_scale: float

    def statements(self, symbols: Symbols) -> list[Statement]:
        scale = self.half_t_scale * np.sqrt(np.diag(self.transform.scale))
        is_variance = self.transform.size == 1
        note = "its root is half-t" if is_variance else "half-t deviations, uniform correlations"
        arguments = {"nu": number(HALF_T_DOF), "scale": numbers(scale)}
        return [distributed(symbols[self.name], self.label, note, **arguments)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        size = self.transform.size
        nu = HALF_T_DOF
        dof = nu + size - 1
        log_c = dof / 2 * np.log(2 * nu) + gammaln((dof + 1) / 2) - gammaln(0.5)
        log_c -= np.log(self.half_t_scale)
        constant = size * log_c - _log_wishart_norm(dof, size)
        precision, log_det = self.inverted(value)
        rates = nu * diagonal(precision, size) + self.half_t_scale**-2
        deviance = (dof + size + 1) * log_det.sum() + (dof + 1) * pt.log(rates).sum()
        return self.n_matrices * constant - self.transform.log_volume - deviance / 2

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        size = self.transform.size
        draws = []
        for _ in range(self.n_matrices):
            g = rng.gamma(0.5, self.half_t_scale**2, size)
            scale = np.diag(2 * HALF_T_DOF * g)
            draws.append(invwishart.rvs(HALF_T_DOF + size - 1, scale, random_state=rng))
        return np.reshape(draws, self.start.shape) * self.transform.scale


class InverseWishartPrior(_OnCovariance):
    """The inverse-Wishart, whose scale matrix is S = scale + floor I + any parent ``hyper_scale``.

        p(C) = |S|^(dof / 2) / Z(dof) |C|^(-(dof + k + 1) / 2) exp(-tr(S C^-1) / 2)

    An improper prior has no normalising constant. Its ``logp`` is then, with no Jacobian, the log
    of |value|^(-(dof + k + 1) / 2) exp(-tr(S C^-1) / 2), which differs only by a constant factor.

    A finite ``cap`` is an upper bound on a 1 by 1 C, which the transform enforces. It truncates
    the joint prior of C and S, and not p(C | S), so ``logp`` gains no factor that depends on S.
    ``draw`` ignores the cap.
    """

    label = "InverseWishart"
    scale: np.ndarray
    dof: float
    floor: float = 0.0
    cap: float = np.inf

    @property
    def proper(self) -> bool:
        has_scale = bool(self.parents or self.scale.any())
        return has_scale and bool(self.dof > len(self.scale) - 1)

    def statements(self, symbols: Symbols) -> list[Statement]:
        terms = [symbols[name] for name in self.parents]
        constant = self.scale_given({}) * self.transform.scale
        if constant.any() or not terms:
            terms.append(matrix(constant))
        arguments = {"nu": number(self.dof), "scale": " + ".join(terms)}
        note = "" if self.proper else "improper"
        if self.cap < np.inf:
            note = f"the joint prior is cut off above {numbers(self.cap * self.transform.scale)}"
        return [distributed(symbols[self.name], self.label, note, **arguments)]

    def scale_given(self, parents: Parameters) -> Array:
        """Give S."""
        constant = self.scale + self.floor * np.eye(len(self.scale))
        return constant + parents.get("hyper_scale", 0.0) / self.transform.scale

    def logp(self, value: Array, parents: Parameters) -> Array:
        size = len(self.scale)
        dof = self.dof
        scale = self.scale_given(parents)
        precision, log_det = self.inverted(value)
        deviance = (dof + size + 1) * log_det.sum() + (scale * precision).sum()
        if not self.proper:
            # log |value| = log |C| + 2 log_volume / (k + 1)
            return -deviance / 2 - self.transform.log_volume * (dof + size + 1) / (size + 1)
        _, log_det_scale = inverse_and_log_det(scale, size)
        constant = dof / 2 * log_det_scale - _log_wishart_norm(dof, size)
        return self.n_matrices * constant - deviance / 2 - self.transform.log_volume

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        scale = self.scale_given(parents)
        draws = invwishart.rvs(self.dof, scale, self.n_matrices, random_state=rng)
        return np.reshape(draws, self.start.shape) * self.transform.scale


class SharedScale(_OnCovariance):
    """The prior of the scale matrix W that the components' inverse-Wishart priors share.

        p(W) = Wishart(W | I / rate, k + 1) taper(W)
             = rate^(k (k + 1) / 2) / Z(k + 1) exp(-rate tr W / 2) taper(W),
        taper(W) = (|W| / |W + floor I|)^power.

    Each of K components has the prior InverseWishart(W + floor I, dof), whose normalisation has
    the factor |W + floor I|^(dof / 2). With power = K dof / 2, the taper turns the product of those
    factors into |W|^power, so the conditional distribution of W is still a Wishart.

    The taper is near 1 unless an eigenvalue of W is near the floor, and the constant above ignores
    it. At rate zero the prior is flat.
    """

    label = "Wishart"
    detections_needed = 2
    needs: str = "population_cov"  # W's conjugate draw holds only while that keeps its prior
    rate: float
    floor: float
    power: float

    @property
    def proper(self) -> bool:
        return self.rate > 0

    def statements(self, symbols: Symbols) -> list[Statement]:
        if not self.proper:
            return [distributed(symbols[self.name], "Flat")]
        unit = np.diag(np.diag(self.transform.scale))
        note = f"tapered below {matrix(self.floor * unit)}"
        arguments = {"nu": number(self.transform.size + 1), "V": matrix(unit / self.rate)}
        return [distributed(symbols[self.name], self.label, note, **arguments)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        if not self.proper:
            return pt.zeros_like(value).sum()
        size = self.transform.size
        unit = self.transform.scale
        _, log_det = self.inverted(value)
        _, log_det_with_floor = self.inverted(value + self.floor * np.eye(size) * unit)
        log_taper = self.power * (log_det - log_det_with_floor)
        constant = size * (size + 1) / 2 * np.log(self.rate) - _log_wishart_norm(size + 1, size)
        trace = diagonal(value / unit, size).sum()
        return constant - self.transform.log_volume + log_taper - self.rate * trace / 2

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        """Propose from the Wishart, and accept with probability taper(W)."""
        size = self.transform.size
        for _ in range(_MOST_PROPOSALS):
            proposal = wishart.rvs(size + 1, np.eye(size) / self.rate, random_state=rng)
            proposal = np.atleast_2d(proposal)
            eigenvalues = np.linalg.eigvalsh(proposal)
            log_taper = -self.power * np.log1p(self.floor / eigenvalues).sum()
            log_uniform = -rng.exponential()
            if log_uniform < log_taper:
                return proposal * self.transform.scale
        raise RuntimeError("Cannot draw hyper_scale from its prior. Use fewer components.")


class LKJ(Distribution):
    """The prior of Lewandowski, Kurowicka and Joe (2009) on a correlation matrix R.

    The value lists the entries above the diagonal. With B the beta function,

        p(R) = |R|^(eta - 1) / c,
        c = prod_(j = 1, ..., k - 1) [2^(2 a_j - 1) B(a_j, a_j)]^j,   a_j = eta + (j - 1) / 2.
    """

    label = "LKJCorr"
    eta: float

    def statements(self, symbols: Symbols) -> list[Statement]:
        return [distributed(symbols[self.name], self.label, eta=number(self.eta))]

    def logp(self, value: Array, parents: Parameters) -> Array:
        size = self.transform.size
        j = np.arange(1, size)
        a = self.eta + (j - 1) / 2
        log_c = (j * ((2 * a - 1) * np.log(2) + betaln(a, a))).sum()
        _, log_det = inverse_and_log_det(correlation_matrix(value, size), size)
        return (self.eta - 1) * log_det - log_c

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        """The correlations of a Wishart(I, 2 eta + k - 1) matrix have this distribution."""
        size = self.transform.size
        cov = wishart.rvs(2 * self.eta + size - 1, np.eye(size), random_state=rng)
        return correlations_of(cov, size)

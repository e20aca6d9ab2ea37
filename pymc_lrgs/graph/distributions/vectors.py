"""Priors on numbers and vectors.

Each density is of the value in the units of the fit. Where a prior is stated for the value in
standard units, z = (value - origin) / scale, the density therefore has a factor of 1 / scale for
each entry. The variable's ``transform`` holds the origin and the scale. The origin is its
``center``, except for an intercept, where it is center - slope @ pivot.

``logp`` gives the log density of a value, and ``draw`` draws a value, both given the ``parents``:
the variables on which the prior depends, by name. There are p covariates and m responses.
``self.parents`` lists those names, and ``self.start`` is a starting value of the variable's shape.
A density is that of the value itself, with no Jacobian for NUTS's unconstrained coordinates.
"""

import inspect
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.graph.distributions.normal_statements import normal_blocks
from pymc_lrgs.graph.statements import (
    Statement,
    distributed,
    equal,
    minus,
    number,
    numbers,
    with_subjects,
)
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.likelihood.algebra import LOG_2_PI, Parameters, backend, inverse_and_log_det
from pymc_lrgs.likelihood.gaussian import draw_normal
from pymc_lrgs.matrices import Array, outer


def summed_logp(family: type[pm.Continuous], value: Array, *arguments: Array) -> Array:
    """Sum the log density of a PyMC distribution over the entries of a value."""
    # PyTensor would narrow a Python number to single precision.
    doubles = [np.array(argument, float) for argument in arguments]
    return pm.logp(family.dist(*doubles), value).sum()


class Gaussian(Distribution):
    """A normal prior on the flattened value in standard units: z ~ N(mean, precision^-1).

    An entry whose precision is zero is not part of that normal. Such an entry is:

    - ``fixed``, at its entry in the parent ``<name>_fixed``;
    - ``hierarchical``, with value ~ N(<name>_prior_mean, <name>_prior_sd^2) in the units of the
      fit, where those two are parents;
    - or else flat.

    Such an entry's whole row and column of ``precision`` must be zero. A fixed or flat entry adds
    nothing to ``logp``. A flat entry makes the prior improper, and its draw has no meaning.
    """

    label = "Normal"
    mean: np.ndarray  # (size,)
    precision: np.ndarray  # (size, size)
    fixed: Array = np.False_  # (size,) masks
    hierarchical: Array = np.False_

    @property
    def _has_precision(self) -> np.ndarray:
        return np.diag(self.precision) > 0

    @property
    def proper(self) -> bool:
        return bool((self._has_precision | self.fixed | self.hierarchical).all())

    def mean_given(self, parents: Parameters) -> Array:
        """Give the prior mean of z, which a subclass may make depend on the parents."""
        return self.mean

    def printed_means(self, symbols: Symbols) -> list[str]:
        """Write the prior mean of each entry of the flattened value."""
        scale = self.transform.scale.ravel()
        return list(map(number, self.transform.center.ravel() + scale * self.mean, scale))

    def statements(self, symbols: Symbols) -> list[Statement]:
        size = self.start.size
        scale = self.transform.scale.ravel()
        blocks = normal_blocks(self.precision, scale, self.printed_means(symbols))
        if self.fixed.any():
            values = symbols.values(f"{self.name}_fixed", size)
            blocks += [([k], equal("", values[k])) for k in np.flatnonzero(self.fixed).tolist()]
        if self.hierarchical.any():
            mu = symbols.values(f"{self.name}_prior_mean", size)
            sigma = symbols.values(f"{self.name}_prior_sd", size)
            for k in np.flatnonzero(self.hierarchical).tolist():
                blocks.append(([k], distributed("", "Normal", mu=mu[k], sigma=sigma[k])))
        is_flat = ~(self._has_precision | self.fixed | self.hierarchical)
        blocks += [([k], distributed("", "Flat")) for k in np.flatnonzero(is_flat).tolist()]
        return with_subjects(blocks, partial(symbols.entries, self.name, self.dims))

    def with_fixed(self, value: Array, parents: Parameters) -> Array:
        """Overwrite the fixed entries of a value."""
        if not self.fixed.any():
            return value
        fixed = parents[f"{self.name}_fixed"]
        return backend(value, fixed).where(self.fixed.reshape(self.start.shape), fixed, value)

    def logp(self, value: Array, parents: Parameters) -> Array:
        # Over the k entries that have a precision P:
        #   log p = (log det P - k log 2 pi - (z - mean)' P (z - mean)) / 2 - sum(log scale)
        logp = pt.zeros_like(value).sum()
        normal = self._has_precision
        if normal.any():
            standard = self.transform.standardise(value, parents).ravel()
            quadratic = (outer(standard - self.mean_given(parents)) * self.precision).sum()
            log_det = np.linalg.slogdet(self.precision[normal][:, normal])[1]
            log_scale = np.log(self.transform.scale.ravel()[normal]).sum()
            logp = (log_det - normal.sum() * LOG_2_PI - quadratic) / 2 - log_scale
        if self.hierarchical.any():
            mean = parents[f"{self.name}_prior_mean"]
            sd = parents[f"{self.name}_prior_sd"]
            by_entry = pm.logp(pm.Normal.dist(mean, sd), value).ravel()
            logp += pt.switch(self.hierarchical, by_entry, 0.0).sum()
        return logp

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        # With P = L L' and standard normal e, z = mean + L'^-1 e has the precision P. The entries
        # that have no precision are given 1 here, and are overwritten below.
        factor = np.linalg.cholesky(self.precision + np.diag(~self._has_precision))
        deviation = np.linalg.solve(factor.T, rng.normal(size=len(factor)))
        standard = (self.mean_given(parents) + deviation).reshape(self.start.shape)
        value = self.transform.origin(parents) + self.transform.scale * standard
        if self.hierarchical.any():
            mean = parents[f"{self.name}_prior_mean"]
            sd = parents[f"{self.name}_prior_sd"]
            value = np.where(self.hierarchical.reshape(value.shape), rng.normal(mean, sd), value)
        return self.with_fixed(value, parents)

    def starting_value(self, parents: Parameters) -> Array:
        """Give ``start``, with the fixed entries set.

        For an intercept, ``start`` is the line's value at the pivot, and the shift is -slope @
        pivot. For any other variable the shift is zero.
        """
        shift = self.transform.origin(parents) - self.transform.center
        return self.with_fixed(self.start + shift, parents)


class Intercept(Gaussian):
    """A normal prior on the line's value at x = pivot, given the slope.

        z = (intercept + slope @ pivot - center) / scale
        z | slope ~ N(mean + coupling @ b, precision^-1),   b = slope / slope_scale, flattened

    The pivot is the covariates' centre, or zero if any entry of the intercept is fixed.
    """

    coupling: np.ndarray  # (m, m p)
    slope_scale: np.ndarray  # (m, p): the slope's standard unit

    def mean_given(self, parents: Parameters) -> Array:
        if not self.coupling.any():
            return self.mean
        standard_slope = (parents["slope"] / self.slope_scale).ravel()
        return self.mean + (self.coupling * standard_slope).sum(-1)

    def printed_means(self, symbols: Symbols) -> list[str]:
        """Write E[intercept | slope] = center + scale (mean + coupling @ b) - slope @ pivot."""
        means = super().printed_means(symbols)
        if "slope" not in self.parents:
            return means
        m, p = self.slope_scale.shape
        scale = self.transform.scale[:, None]
        unit = scale / self.slope_scale.ravel()  # (m, m p): that of each slope's factor
        pivot = np.zeros(p) if self.transform.pivot is None else self.transform.pivot
        factors = self.coupling * unit - np.kron(np.eye(m), pivot)
        for r, k in np.ndindex(factors.shape):
            with_factor = minus(means[r], -factors[r, k], unit[r, k])
            if with_factor != means[r]:
                slope = symbols.entries("slope", self.parameters["slope"].dims, [k])
                means[r] = f"{with_factor} * {slope}"
        return means


class NormalVectors(Distribution):
    """A (count, p) stack of independent normal vectors. The last two parents are mean and cov."""

    label = "MvNormal"

    def statements(self, symbols: Symbols) -> list[Statement]:
        mu, cov = (symbols[name] for name in self.parents[-2:])
        return [distributed(symbols[self.name], "MvNormal", mu=mu, cov=cov)]

    def logp_of_each(self, value: Array, parents: Parameters) -> Array:
        """Give the (count,) log densities of the vectors."""
        # In standard units, with C the covariance and r = vector - mean:
        #   log p = -(r' C^-1 r + log det C + p log 2 pi) / 2 - sum(log scale)
        # Unlike pm.MvNormal, this needs only elementwise operations, which are interpreted.
        mean = parents[self.parents[-2]]
        cov = parents[self.parents[-1]]
        scale = self.transform.scale[0]
        p = len(scale)
        precision, log_det = inverse_and_log_det(cov / outer(scale), p)
        quadratic = (outer((value - mean) / scale) * precision).sum(axis=(-1, -2))
        return -(quadratic + log_det + p * LOG_2_PI) / 2 - np.log(scale).sum()

    def logp(self, value: Array, parents: Parameters) -> Array:
        return self.logp_of_each(value, parents).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        mean = parents[self.parents[-2]]
        cov = parents[self.parents[-1]]
        return mean + draw_normal(rng, cov, self.start.shape[:1])


class PyMCPrior(Distribution):
    """Independent entries from a distribution that has one name and form in PyMC and NumPy."""

    family: type[pm.Continuous]
    arguments: tuple[Array, ...]  # numbers

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.family.__name__

    def statements(self, symbols: Symbols) -> list[Statement]:
        names = inspect.signature(self.family.dist).parameters
        unit = float(np.ptp(self.arguments))  # so that a range's two ends are told apart
        arguments = {
            name: number(value, unit) for name, value in zip(names, self.arguments, strict=False)
        }
        return [distributed(symbols[self.name], self.label, **arguments)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        return summed_logp(self.family, value, *self.arguments)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        draw_from_family = getattr(rng, self.label.lower())
        return draw_from_family(*self.arguments, size=self.start.shape)


class Dirichlet(Distribution):
    """Weights w, with p(w) proportional to prod_k w_k^(concentration_k - 1)."""

    label = "Dirichlet"
    concentration: np.ndarray

    def statements(self, symbols: Symbols) -> list[Statement]:
        return [distributed(symbols[self.name], self.label, a=numbers(self.concentration))]

    def logp(self, value: Array, parents: Parameters) -> Array:
        return summed_logp(pm.Dirichlet, value, self.concentration)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.dirichlet(self.concentration)


class Gamma(Distribution):
    """Independent entries v, with p(v) proportional to v^(shape - 1) exp(-rate v)."""

    label = "Gamma"
    shape: float
    rate: float

    def statements(self, symbols: Symbols) -> list[Statement]:
        arguments = {"alpha": number(self.shape), "beta": number(self.rate)}
        return [distributed(symbols[self.name], self.label, **arguments)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        return summed_logp(pm.Gamma, value, self.shape, self.rate)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, self.start.shape)


class Flat(Distribution):
    """The improper density p(value) = 1."""

    label = "Flat"

    @property
    def proper(self) -> bool:
        return False

    def statements(self, symbols: Symbols) -> list[Statement]:
        return [distributed(symbols[self.name], self.label)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        return value.zeros_like()

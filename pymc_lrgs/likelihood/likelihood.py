"""The likelihood of a whole table, point by point.

    log L_i = log p(measurements of i) - log Z_i + sum of its depths + the parts' log factors.

- p is the `Marginal`: the density with the true values integrated out.
- Z_i is 1, unless the population is flat and some errors are not normal (``table.raw`` is set).
  Then it is the integral of p(measured x | true x) over the true x, which makes L_i a density of y
  given x.
- A depth is how far a measurement lies beyond a further limit. It needs a flat prior, but the model
  gives it the density exp(-depth). Adding the depth cancels that. Then p takes the unseen
  measurement as if it were detected, and sampling the depth integrates p over the limit's range.
- Each part's ``with_factor`` adds its log factor, which is zero by default. The factor may have the
  likelihood of some other points as its denominator. That is called a `Divisor`. An example is the
  chance that a point enters the sample, which comes from the likelihood of a censored point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from pymc_lrgs.inputs.table import indices_among
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.covariates_alone import log_mass_of_covariates
from pymc_lrgs.likelihood.density import Densities, Divisor
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.population import has_flat_population
from pymc_lrgs.likelihood.relation import Relation, marginal_of
from pymc_lrgs.likelihood.rows import Rows, log_signed_sum
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec

_DATA = ("measured", "error_cov")  # the variables of the model that hold the table


def _signed_shares(divisor: Divisor, parameters: Parameters) -> list[Array]:
    """Give each of a divisor's terms, with its sign, over their sum."""
    if len(divisor.signs) == 1:
        return [1.0]
    logs = [marginal.log_likelihood(parameters) for marginal in divisor.marginals]
    log_sum = log_signed_sum(divisor.signs, logs)
    return [
        sign * backend(log).exp(log - log_sum)
        for sign, log in zip(divisor.signs, logs, strict=True)
    ]


def _relative_error(alternating: Array, at_the_ends: Array) -> Array:
    """Estimate a quadrature's relative error, from the step of its grid and from its length.

    On a normal integrand of width s, the trapezoid rule with step h has a relative error of about
    2 exp(-2 pi^2 s^2 / h^2). So if it errs by A with the step 2 h, then with the step h it errs by
    2 (A / 2)^4 = A^4 / 8. The ``alternating`` sum of the nodes' shares is the difference between
    the two rules, and so estimates A. The share on the end nodes stands for what lies beyond them.
    """
    return alternating**4 / 8 + abs(at_the_ends)


def _relative_error_of_divisor(divisor: Divisor, parameters: Parameters) -> Array:
    """Its terms have the same nodes, so their errors cancel as their values do."""
    alternating = 0.0
    at_the_ends = 0.0
    for marginal, share in zip(divisor.marginals, _signed_shares(divisor, parameters), strict=True):
        sums = marginal.sums_for_error(parameters)
        assert sums is not None
        alternating = alternating + share * sums[0]
        at_the_ends = at_the_ends + share * sums[1]
    return _relative_error(alternating, at_the_ends)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its methods take the model's variables by name, each with a leading axis of draws."""

    spec: Spec

    @property
    def relation(self) -> Relation:
        return self.spec.relation

    @cached_property
    def densities(self) -> Densities:
        return Densities(self.spec)

    @cached_property
    def rows(self) -> Rows:
        return self.densities.rows()

    @cached_property
    def marginal(self) -> Marginal:
        return marginal_of(self.spec, self.rows)

    @property
    def divisors(self) -> list[Divisor]:
        """The denominators of the parts' factors that depend on the relation."""
        return [divisor for density in self.densities for divisor in density.divisors()]

    @property
    def marginals(self) -> list[Marginal]:
        """The marginal of the table's points, and then those of the `divisors`."""
        return [self.marginal, *(each for divisor in self.divisors for each in divisor.marginals)]

    @property
    def editable(self) -> bool:
        """Whether the likelihood follows new values of the data, ``measured`` and ``error_cov``.

        It cannot if something was computed from the old values: a curve's quadrature, the rows of
        errors that are not normal, or a covariate that is measured once for many points.
        """
        return self.relation.linear and self.spec.table.raw is None and not self.spec.effects.once

    def used(self, parameters: Parameters) -> Parameters:
        """Drop ``measured`` and ``error_cov``, unless they are editable."""
        ignored = () if self.editable else _DATA
        return {name: value for name, value in parameters.items() if name not in ignored}

    @cached_property
    def _log_mass_of_covariates(self) -> Array:
        return log_mass_of_covariates(self.spec)

    def logp(self, parameters: Parameters) -> Array:
        """Give each point's log likelihood, as (draw, n)."""
        parameters = self.used(parameters)
        table = self.spec.table
        logp = self.marginal.log_likelihood(parameters)

        if table.raw and table.p and has_flat_population(parameters):
            # Divide by Z_i.
            logp = logp - self._log_mass_of_covariates

        further = self.marginal.further_limits
        if further.any():
            # ``further`` is an (n, d) mask. Spread the flat vector of depths over it, and sum.
            depths = parameters["limit_depth"][:, indices_among(further)]
            logp = logp + (depths * further).sum(axis=2)

        for density in self.densities:
            logp = density.with_factor(logp, parameters)
        return logp

    def _quadrature_error(self, parameters: Parameters) -> Array:
        """Estimate the (draw,) error of the whole log likelihood, or give None if it is exact.

        With e_i the error of point i, and e_k that of a divisor's point that c_k points share,

            error^2 = sum of e_i^2 + sum of (c_k e_k)^2.

        Separate quadratures err with independent signs, but a shared one repeats the same error.
        """
        sums = self.marginal.sums_for_error(parameters)
        if sums is None:
            return None
        squares = (_relative_error(*sums) ** 2).sum(axis=1)
        for divisor in self.divisors:
            errors = divisor.counts * _relative_error_of_divisor(divisor, parameters)
            squares = squares + (errors**2).sum(axis=1)
        return squares**0.5

    def reports(self, parameters: Parameters) -> dict[str, Array]:
        """Give the quantities that the posterior records beside the parameters, by name."""
        parameters = self.used(parameters)
        error = self._quadrature_error(parameters)
        reports = {} if error is None else {"quadrature_error": error}
        for density in self.densities:
            reports |= density.reports(self.marginal, parameters)
        return reports

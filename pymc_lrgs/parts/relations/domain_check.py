"""The check that the domain of a ``Curve``'s function has not shaped the posterior.

With P_i as in domain.py, the domain *acts on* a posterior draw in either of two cases.

1. A point lies outside it: n P_i is below the checks' level. If the model is right, P_i is no
   smaller than a uniform variable, which it is for a true x at the very edge.
2. It bounds the parameters: the sum of log P_i falls markedly when the draw is moved a little
   further from the posterior's mean. A move that the priors forbid does not count.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.logprob import conditional_logp
from pymc.pytensorf import compile as compile_density
from pytensor.graph.traversal import ancestors

from pymc_lrgs.fitted.checks import Check, Verdict
from pymc_lrgs.fitted.fit import thinned
from pymc_lrgs.fitted.relation import NEEDS_MODEL, FittedRelation
from pymc_lrgs.graph.distributions.base import parents_of
from pymc_lrgs.inputs.messages import rows_named
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.domain import Domain
from pymc_lrgs.parts.relations.forms.function import FunctionRelation

_DRAWS = 200
# A draw at two standard deviations moves by half of one. If the log likelihood then falls by 0.5,
# the domain pulls half as hard there as all else does.
_STRETCH = 0.25
_MARKED_FALL = 0.5
# The share of the draws on which it may act. A hard wall passes if it is over 2.5 sigma away.
_MOST_SHARE = 0.02
# A relative change of every draw, so that one that is stuck at a whole exponent leaves it.
_NUDGE = 1e-9
_MEASURE = "share of draws"
_REMEDY = (
    "If the relation goes on there, define the function there too, as "
    "pm.math.sqrt(pm.math.maximum(x - x0, 0)) does. If it overflows, work in logarithms, as with "
    "pm.math.logaddexp. If the bound is meant, state it in the priors."
)


class FunctionDomain(Check):
    """Is the function undefined at a point, or for parameters that the data would allow?"""

    name = "function's domain"

    def applies(self) -> bool:
        relation = self.spec.relation
        if not isinstance(relation, FunctionRelation):
            return False
        if self.fit.needs_model:
            return relation.domain_moves
        return relation.domain_moves or bool(self._acts.any())

    def verdict(self) -> Verdict:
        if self.fit.needs_model:
            return Verdict.not_checked(NEEDS_MODEL)
        share = float(self._acts.mean())
        if share <= _MOST_SHARE:
            return Verdict(True, share, _MEASURE, "")
        if self._outside.any(axis=1).mean() > _MOST_SHARE:
            seen = f"The function is undefined at the x of {rows_named(self._outside.any(axis=0))}."
        else:
            rows = rows_named((self._falls > _MARKED_FALL / self.fit.table.n).any(axis=0))
            seen = (
                f"The function's domain bounds {', '.join(self._bounded_names())}: a little "
                f"beyond the posterior, it is undefined at the x of {rows}."
            )
        return Verdict(False, share, _MEASURE, f"{seen} {_REMEDY}")

    @cached_property
    def _relation(self) -> FittedRelation:
        return FittedRelation(self.fit)

    @cached_property
    def _domain(self) -> Domain:
        return Domain(self._relation.spec)

    @cached_property
    def _model(self) -> pm.Model:
        return pm.modelcontext(self.fit.model).root

    @cached_property
    def _parameters(self) -> dict[str, Array]:
        """The function's inputs that are continuous and free, by the likelihood's name for each."""
        inputs = parents_of(self._model[self.fit.prefix + "measured"])
        return {
            role: variable
            for role, variable in inputs.items()
            if role in self._relation.inputs
            and variable in self._model.free_RVs
            and "float" in variable.dtype
        }

    @cached_property
    def _draws(self) -> Values:
        draws = thinned(self._relation.inputs, _DRAWS)
        return draws | {role: draws[role] * (1 + _NUDGE) for role in self._parameters}

    @cached_property
    def _chances(self) -> np.ndarray:
        return self._domain.chances(self._draws)

    @cached_property
    def _outside(self) -> np.ndarray:
        """Case 1, as (draw, n)."""
        return self._domain.is_detected & (self.fit.table.n * self._chances < self.level)

    @cached_property
    def _falls(self) -> np.ndarray:
        return self._falls_on_stretching(list(self._parameters))

    @cached_property
    def _acts(self) -> np.ndarray:
        """Either case, as (draw,)."""
        return self._outside.any(axis=1) | (self._falls.sum(axis=1) > _MARKED_FALL)

    def _falls_on_stretching(self, roles: list[str]) -> np.ndarray:
        """Give the (draw, n) fall in log P_i when these parameters move away from their means."""
        stretched = dict(self._draws)
        for role in roles:
            draws = self._draws[role]
            stretched[role] = draws + _STRETCH * (draws - draws.mean(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            falls = np.log(self._chances / self._domain.chances(stretched))
        falls[self._chances == 0] = 0.0
        for draw in np.flatnonzero(falls.sum(axis=1) > _MARKED_FALL).tolist():
            if not self._priors_allow(stretched, draw):
                falls[draw] = 0.0
        return falls

    @cached_property
    def _log_prior(self) -> tuple[list[Array], Callable[..., np.ndarray]]:
        """The variables that the parameters' priors depend on, and a function of those."""
        model = self._model
        behind = set(ancestors(self._parameters.values()))
        free = {rv: rv.type() for rv in model.free_RVs if rv in behind}
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in behind}
        terms = conditional_logp(free | observed)
        log_prior = sum(term.sum() for term in terms.values())
        function = compile_density(
            list(free.values()), log_prior, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        return list(free), function

    def _priors_allow(self, inputs: Values, draw: int) -> bool:
        variables, log_prior = self._log_prior
        values = thinned({rv: self.fit.draws_in_model(rv.name) for rv in variables}, _DRAWS)
        values |= {rv: inputs[role] for role, rv in self._parameters.items()}
        with np.errstate(all="ignore"):
            return bool(log_prior(*(values[rv][draw] for rv in variables)) > -np.inf)

    def _bounded_names(self) -> list[str]:
        """Name the parameters that meet the bound when moved alone, or else all of them."""
        alone = [
            variable.name
            for role, variable in self._parameters.items()
            if (self._falls_on_stretching([role]).sum(axis=1) > _MARKED_FALL).any()
        ]
        return alone or [variable.name for variable in self._parameters.values()]

"""The relation's checks, and the log prior of its coefficients."""

import numpy as np

from pymc_lrgs.fitted.checks import Check, Checks
from pymc_lrgs.fitted.findings import DIFFERING_SLOPES, Finding, along
from pymc_lrgs.fitted.log_priors import log_normal
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.cluster_checks import FEWEST_TO_POOL
from pymc_lrgs.parts.relations.advice import advise_interaction, advise_wider_break
from pymc_lrgs.parts.relations.domain_check import FunctionDomain
from pymc_lrgs.parts.relations.fixed_value_checks import FixedIntercept, FixedSlope
from pymc_lrgs.parts.relations.shape_checks import ChangingScatter, Curvature
from pymc_lrgs.priors import TREND_WIDTH


class RelationChecks(Checks):
    """What the relation contributes to ``diagnose``."""

    def checks(self) -> list[Check]:
        fit = self.fit
        return [
            Curvature(fit),
            ChangingScatter(fit),
            FixedSlope(fit),
            FixedIntercept(fit),
            FunctionDomain(fit),
        ]

    def remedy(self, finding: Finding) -> str | None:
        """Advise an interaction if a slope differs between categories that are too few to pool."""
        if finding.check != DIFFERING_SLOPES:
            return None
        table = self.spec.table
        for column, levels in table.metadata.categories.items():
            indicator = table.names.index(table.metadata.indicators(column)[0])
            for j in table.numeric:
                label = f"{along(finding.response.name, table.names[j])}, by {column}"
                if label == finding.failed[0] and len(levels) < FEWEST_TO_POOL:
                    return advise_interaction(self.spec, (j, indicator))
        return None

    def prior_advice(self, driven: list[str]) -> str | None:
        """Advise a wider range for a broken line's break, if its prior sets the break.

        ``driven`` labels the values that the priors set. None leaves the general advice in place.
        """
        if not any(label.startswith("break_point") for label in driven):
            return None
        remedy = advise_wider_break(self.spec)
        return f"The break's range sets much of {', '.join(driven)}. {remedy}"

    def log_prior(self, settings: Values, free: set[str]) -> np.ndarray:
        """Give each draw's log prior of the coefficients and the scatter's trend, up to a constant.

        ``diagnose`` uses it to measure the priors' influence. In standard units, with B the slopes
        and a the line's value at the covariates' centre, the priors are

            B ~ N(slope_mean, slope_precision^-1),
            a_r ~ N(intercept_mean_r + sum_sj intercept_coupling_rsj B_sj, intercept_precision^-1),
            each response's curve_coefficients ~ N(0, curve_precision^-1),
            each entry of scatter_trend ~ N(0, TREND_WIDTH^2).

        The means, precisions and coupling are keys of ``settings``. It lacks those of a coefficient
        that is fixed or has the user's own distribution. A flat prior has a precision of zero. The
        coupling arises from a joint prior on a and B, or if the intercept's prior was given at
        another x than the centre. A variable that is not in the posterior has been fixed by pm.do,
        and adds nothing. So ``free``, which labels the values that are not fixed, is not needed.

        The draws are in fit units, except for ``curve_coefficients``, which are in the units of
        ``curve_precision``. ``scatter_trend`` is the change of ln(scatter) per unit of x.
        """
        scaling = self.spec.scaling
        posterior = self.fit.posterior
        draws = self.fit.line_draws()
        slope = draws["slope"] / scaling.slope_scale  # (draw, m, p)
        at_centre = draws["intercept"] + draws["slope"] @ scaling.x_center
        intercept = (at_centre - scaling.y_center) / scaling.y_scale  # (draw, m)

        log_prior = np.zeros(self.fit.n_draws)
        if "slope_mean" in settings and "slope" in posterior:
            log_prior += log_normal(slope - settings["slope_mean"], settings["slope_precision"])
        if "intercept_mean" in settings and "intercept" in posterior:
            if "intercept_coupling" in settings:
                intercept -= np.tensordot(slope, settings["intercept_coupling"], ([1, 2], [1, 2]))
            deviation = intercept - settings["intercept_mean"]
            log_prior += log_normal(deviation, settings["intercept_precision"])
        if "curve_precision" in settings and "curve_coefficients" in posterior:
            precision = np.kron(np.eye(self.spec.table.m), settings["curve_precision"])
            log_prior += log_normal(draws["curve_coefficients"], precision)
        if self.spec.relation.has_scatter_trend:
            trend = draws["scatter_trend"] * scaling.x_scale
            log_prior -= ((trend / TREND_WIDTH) ** 2).sum(axis=(1, 2)) / 2
        return log_prior

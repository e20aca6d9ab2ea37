"""The relation's checks, and the log prior of its coefficients."""

import numpy as np

from pymc_lrgs.fitted.checks import Check, Checks
from pymc_lrgs.fitted.log_priors import log_normal
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.fixed_value_checks import FixedIntercept, FixedSlope
from pymc_lrgs.parts.relations.shape_checks import (
    ChangingScatter,
    Curvature,
    advise_wider_break,
    has_scatter_trend,
)
from pymc_lrgs.priors import TREND_WIDTH


class RelationChecks(Checks):
    def checks(self) -> list[Check]:
        fit = self.fit
        return [Curvature(fit), ChangingScatter(fit), FixedSlope(fit), FixedIntercept(fit)]

    def prior_advice(self, driven: list[str]) -> str | None:
        if not any(label.startswith("break_point") for label in driven):
            return None
        remedy = advise_wider_break(self.spec)
        return f"The break's range sets much of {', '.join(driven)}. {remedy}"

    def log_prior(self, settings: Values, free: set[str]) -> np.ndarray:
        """Sum the normal priors of the coefficients, and of any trend in the scatter.

        They are stated in standard units, where the intercept is taken at the covariates' centre.
        Its prior mean may move with the slopes, by ``intercept_coupling``. A variable that is not
        in the posterior was cut off from its prior by pm.do.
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
        if has_scatter_trend(self.spec):
            trend = draws["scatter_trend"] * scaling.x_scale
            log_prior -= ((trend / TREND_WIDTH) ** 2).sum(axis=(1, 2)) / 2
        return log_prior

"""The check that the scatter has no heavier tails than the model's, and the scatter's log prior.

z is a response's normal scores (draw, point), n their number, and Phi the standard normal CDF.
"""

import numpy as np
from scipy import special, stats

from pymc_lrgs.fitted.advice import refit_with
from pymc_lrgs.fitted.checks import Advice, Check, Checks
from pymc_lrgs.fitted.findings import HEAVY_TAILS, Finding, PValues
from pymc_lrgs.fitted.log_priors import log_half_t
from pymc_lrgs.fitted.residuals.explanations import Explanation, Range, WorkingModel, refit
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import calibrated
from pymc_lrgs.likelihood.scatter import scatter_of
from pymc_lrgs.matrices import outer
from pymc_lrgs.parameters import Values

# How the check's level is shared. The kurtosis sees several moderate outliers, which is commoner.
_SHARE_OF_LARGEST = 0.2
_SHARE_OF_KURTOSIS = 0.8
_FEWEST_FOR_KURTOSIS = 20  # points: its normal approximation is not valid for fewer
_MOST_NAMED = 5  # points, to keep the advice short
_EXPECTED_IN_A_TAIL = 0.25  # a point is named if fewer than this many should lie so far out
_MOST_OUTLIERS = 0.3  # as a fraction: beyond it, the two components could change roles
_R_HAT_OF_SEPARATE_MODES = 1.1  # the classical threshold, well above that for a short run


class ScatterChecks(Checks):
    def checks(self) -> list[Check]:
        return [HeavyTails(self.fit)]

    def allows_york(self) -> bool:
        return not self.spec.scatter.outliers

    def convergence_advice(self, r_hat: float) -> str | None:
        if not (self.spec.scatter.outliers and r_hat > _R_HAT_OF_SEPARATE_MODES):
            return None
        return (
            "The chains may disagree on which points are outliers, and then the data allow "
            "more than one line: compare summary(idata.sel(chain=[c])) for each chain."
        )

    def log_prior(self, settings: Values, free: set[str]) -> np.ndarray | float:
        """Give the log prior of the core's standard deviations s and correlation matrix R."""
        is_fitted = any(label.startswith(("scatter[", "scatter_corr[")) for label in free)
        if not (is_fitted and "scatter" in self.fit.posterior):
            return 0.0
        cov = self.fit.relation_draws()["scatter_cov"] / outer(self.spec.scaling.y_scale)
        sd = scatter_of(cov, self.spec.table.m)  # (draw, m), in standard units
        if "scatter_half_t" in settings:  # each correlation's own prior is then flat
            return log_half_t(sd, settings["scatter_half_t"].item())
        if "scatter_scale" in settings:
            dof = settings["scatter_dof"].item()
            return _log_inverse_wishart(cov, sd, settings["scatter_scale"], dof)
        if "corr_eta" in settings and sd.all():
            # The LKJ density is |R|^(eta - 1). The user's prior on s is stored with the result.
            return (settings["corr_eta"].item() - 1) * _log_det_correlations(cov, sd)
        return 0.0


def _log_det_correlations(cov: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.linalg.slogdet(cov / outer(sd))[1]


def _log_inverse_wishart(
    cov: np.ndarray, sd: np.ndarray, scale: np.ndarray, dof: float
) -> np.ndarray:
    """Give the inverse-Wishart density of (draw, m, m) covariances, as one of s and R.

    With the Jacobian prod s^m (Barnard, McCulloch and Meng 2000), it is proportional to

        |R|^(-(dof + m + 1) / 2) prod s^-(dof + 1) exp(-tr(scale cov^-1) / 2).
    """
    m = cov.shape[-1]
    trace = (np.linalg.inv(cov) * scale).sum(axis=(1, 2)) if scale.any() else 0.0
    log_det = _log_det_correlations(cov, sd)
    return -((dof + m + 1) * log_det + trace) / 2 - (dof + 1) * np.log(sd).sum(axis=1)


class HeavyTails(Check):
    """Are too many residuals large?"""

    name = HEAVY_TAILS
    level = 0.012  # the largest share of the false alarms, since tails are the hardest to see

    def test(self, residuals: Residuals) -> PValues:
        """Test the largest score and the kurtosis, and divide each p-value by its share.

        The largest of n standard normals exceeds t in size with probability
        1 - (1 - 2 Phi(-t))^n, which is averaged over the draws. The kurtosis is transformed to a
        standard normal (Anscombe and Glynn 1983), and only an excess counts.
        """
        n = residuals.table.n
        p_of_one = 2 * special.ndtr(-abs(residuals.z).max(axis=1))
        p_value = -special.expm1(n * special.log1p(-p_of_one)).mean() / _SHARE_OF_LARGEST
        if n >= _FEWEST_FOR_KURTOSIS:
            kurtosis = stats.kurtosistest(residuals.z, axis=1).statistic
            p_value = min(p_value, special.ndtr(-calibrated(kurtosis)) / _SHARE_OF_KURTOSIS)
        return {residuals.name: p_value}

    def explain(self, residuals: Residuals) -> Explanation:
        return refit(residuals, model=_WithOutliers)

    def advise(self, finding: Finding) -> Advice:
        y = finding.response.name
        largest = _farthest_points(finding.response)
        seen = f"Too many residuals of {y} are large. The largest are {largest}."
        if self.fit.samples_true_responses:
            otherwise = "Or give your function a distribution with heavier tails."
        elif self.spec.scatter.outliers:
            otherwise = "They are more than one wide component describes."
        else:
            otherwise = f"If there are none, allow for outliers. {refit_with(outliers=True)}"
        return Advice(seen, f"Look for blunders with plot_residuals. {otherwise}")


def _farthest_points(residuals: Residuals) -> str:
    """Name the points that lie farther out than any of so many should, or else the farthest."""
    z = residuals.z.mean(axis=0)
    threshold = -special.ndtri(_EXPECTED_IN_A_TAIL / len(z))
    count = max(int((abs(z) > threshold).sum()), 1)
    objects = residuals.table.metadata.objects
    listed = []
    for i in np.argsort(-abs(z), kind="stable")[: min(count, _MOST_NAMED)]:
        name = f"row {residuals.points[i]}" if objects is None else str(objects[i])
        listed.append(f"{name} ({z[i]:+.1f} sigma)")
    more = f" and {count - _MOST_NAMED} more" if count > _MOST_NAMED else ""
    return ", ".join(listed) + more


class _WithOutliers(WorkingModel):
    """The working model with e_i ~ (1 - f) N(0, V_i) + f N(0, V_i + W), where V_i is as before.

    Its further parameters are logit f and ln(W / typical).
    """

    def __init__(
        self, residuals: Residuals, trends: np.ndarray | None, scaled: np.ndarray | None
    ) -> None:
        super().__init__(residuals, trends, scaled)
        # Start with 5% of outliers, as wide as the largest 1% of the residuals or else 2 sigma.
        width = max(np.quantile(residuals.values**2, 0.99) / self.typical, 4.0)
        self.ranges["logit_fraction"] = Range(-3.0, -12.0, special.logit(_MOST_OUTLIERS))
        self.ranges["log_width"] = Range(np.log(width), 0.0, 60.0)

    def _mixture(self, parameters: dict[str, float]) -> tuple[float, np.ndarray, np.ndarray]:
        """Give f, and the (n,) variances of the core and of the outliers."""
        fraction = special.expit(parameters["logit_fraction"])
        core = self.variance(parameters)
        return fraction, core, core + self.typical * np.exp(parameters["log_width"])

    def _log_terms(self, parameters: dict[str, float], e: np.ndarray) -> list[np.ndarray]:
        fraction, core, wide = self._mixture(parameters)
        return [
            np.log(1 - fraction) - (e**2 / core + np.log(core)) / 2,
            np.log(fraction) - (e**2 / wide + np.log(wide)) / 2,
        ]

    def log_density(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        in_core, in_outliers = self._log_terms(parameters, e)
        return np.logaddexp(in_core, in_outliers)

    def precision(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give each point's expected precision, as in the E step of the EM algorithm."""
        _, core, wide = self._mixture(parameters)
        p_core = special.softmax(self._log_terms(parameters, e), axis=0)[0].mean(axis=0)
        return p_core / core + (1 - p_core) / wide

    def scores(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give Phi^-1 of the mixture's CDF, by way of the logarithm of its smaller tail."""
        fraction, core, wide = self._mixture(parameters)
        log_tail = np.logaddexp(
            np.log1p(-fraction) + special.log_ndtr(-abs(e) / np.sqrt(core)),
            np.log(fraction) + special.log_ndtr(-abs(e) / np.sqrt(wide)),
        )
        return -np.sign(e) * special.ndtri_exp(log_tail)

"""The check that the scatter is not skewed, and is not two sequences.

z is a (draw, n) array of one response's normal scores, and e is the residuals in fit units, as in
checks.py. Two sequences of like weight have light tails: a kurtosis below a normal's. If their
weights differ much, they are skewed. So the two tests between them see any that are well apart.

A scatter that is already a mixture fits the kurtosis. Light tails in its scores would show only
that the scatter has sharp edges, which no further normal mends. So its second test is for clumps of
scores instead, as one component gives if it lies over two sequences.
"""

import numpy as np
from scipy import special, stats

from pymc_lrgs.arguments import Call
from pymc_lrgs.fitted.advice import refit_with
from pymc_lrgs.fitted.checks import Advice, Check
from pymc_lrgs.fitted.findings import SCATTER_SHAPE, Finding, PValues
from pymc_lrgs.fitted.residuals.explanations import Explanation, Range, WorkingModel, refit
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import calibrated, two_sided
from pymc_lrgs.spec import Spec

FEWEST_FOR_MOMENTS = 20  # points: the normal approximations are not valid for fewer
# The check's two tests, which share its level.
_SKEWNESS = "skewness"
_SEQUENCES = "sequences"
_N_TESTS = 2
_HARMONICS = 4  # in the test for clumps, which so sees those of an eighth of the points
# A kurtosis far below a normal's is given this deviate. Its p-value is already 1e-15.
_LOWEST_DEVIATE = -8.0
# A component with a smaller weight than this, or one that is wider by more than this factor in
# variance, is outliers. The check of heavy tails is for those. Both are conventions.
_LEAST_WEIGHT = 0.1
_MOST_VARIANCE_RATIO = 16.0


def kurtosis_deviate(z: np.ndarray) -> np.ndarray:
    """Transform each draw's kurtosis b to a standard normal (Anscombe and Glynn 1983).

    With x = (b - E b) / sd(b), and A a function of the skewness of b, the deviate is

        (1 - 2 / (9 A) - ((1 - 2 / A) / (1 + x sqrt(2 / (A - 4))))^(1/3)) / sqrt(2 / (9 A)).

    It falls without bound as the inner denominator nears zero, and would come back from plus
    infinity beyond that. So a kurtosis as low as that of two sequences is given the lowest deviate.
    """
    n = float(z.shape[1])
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (stats.kurtosis(z, axis=1, fisher=False) - mean) / np.sqrt(variance)
    skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    denominator = (1 + x * np.sqrt(2 / (a - 4))).clip(np.finfo(float).eps)
    deviate = (1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / denominator)) / np.sqrt(2 / (9 * a))
    return deviate.clip(_LOWEST_DEVIATE)


def _p_of_clumps(z: np.ndarray) -> float:
    """Make a smooth test (Neyman 1937) that u = Phi(z) is uniform.

    Each of sqrt(2 / n) sum cos(2 pi j u), and the same with sin, is standard normal, and they are
    uncorrelated. So their squares add up to a chi-square.
    """
    angles = 2 * np.pi * np.arange(1, _HARMONICS + 1)[:, None, None] * special.ndtr(z)
    waves = np.concatenate([np.cos(angles), np.sin(angles)])  # (wave, draw, n)
    deviates = [calibrated(wave.sum(axis=1) * np.sqrt(2 / z.shape[1])) for wave in waves]
    return special.chdtrc(len(deviates), np.square(deviates).sum())


def advise_larger_mixture(spec: Spec) -> str | None:
    """Advise a scatter of one more normal, or give None if this model cannot have a mixture."""
    if set(spec.obstacles_to("scatter=GaussianMixture(k)")) - {"outliers=True"}:
        return None
    mixture = Call("GaussianMixture", (spec.scatter.n_components + 1,))
    if spec.scatter.outliers:
        return refit_with(outliers=False, scatter=mixture)
    return refit_with(scatter=mixture)


class ScatterShape(Check):
    """Are the residuals skewed, or are their tails too light?"""

    name = SCATTER_SHAPE
    level = 0.006  # 0.003 for each of its two tests

    def test(self, residuals: Residuals) -> PValues:
        """Test for skewness of either sign (D'Agostino 1970), and for sequences."""
        if residuals.table.n < FEWEST_FOR_MOMENTS:
            return {}
        skewed = two_sided(stats.skewtest(residuals.z, axis=1).statistic)
        if self.spec.scatter.is_mixture:
            sequences = _p_of_clumps(residuals.z)
        else:
            sequences = special.ndtr(calibrated(kurtosis_deviate(residuals.z)))
        return {_SKEWNESS: _N_TESTS * skewed, _SEQUENCES: _N_TESTS * sequences}

    def explain(self, residuals: Residuals) -> Explanation:
        """Refit the residuals with two normals. Give the new scores, and how much the fit gains."""
        return refit(residuals, frees_scatter=True, model=_TwoNormals)

    def advise(self, finding: Finding) -> Advice:
        residuals = finding.response
        y = residuals.name
        if self.spec.scatter.is_mixture:
            seen = f"The residuals of {y} have a shape that this mixture does not describe."
        elif _SEQUENCES in finding.failed:
            seen = f"The residuals of {y} have light tails, as two sequences would give."
        else:
            side = "above" if _mean_skewness(residuals.z) > 0 else "below"
            seen = (
                f"The residuals of {y} are skewed, with a long tail or a second sequence {side} "
                "the relation."
            )
        if self.fit.samples_true_responses:
            return Advice(seen, "Give your function a distribution of that shape.")
        known = "If a column tells two kinds of object apart, add it to x."
        mixture = advise_larger_mixture(self.spec)
        if mixture is None:
            return Advice(seen, f"{known} Predictions for single points have the wrong shape.")
        return Advice(seen, f"{known} If none does, let the scatter be a mixture. {mixture}")


def _mean_skewness(z: np.ndarray) -> float:
    return float(stats.skew(z, axis=1).mean())


class _TwoNormals(WorkingModel):
    """A rough regression of the residuals, whose scatter is two normals with a mean of zero.

        e_i ~ (1 - f) N(-f gap, errors_i + intrinsic_i) + f N((1 - f) gap, errors_i + r intrinsic_i)

    To the base class's parameters it adds logit f, ln r, and the gap in units of a typical
    residual. ``trends`` and ``scaled`` are for other faults, and are only passed on.
    """

    def __init__(
        self, residuals: Residuals, trends: np.ndarray | None, scaled: np.ndarray | None
    ) -> None:
        super().__init__(residuals, trends, scaled)
        # Start with the lighter normal on the side of the longer tail, and with over half of the
        # variance between the two.
        side = np.copysign(1.0, _mean_skewness(residuals.z))
        most_odds = -special.logit(_LEAST_WEIGHT)
        most_ratio = np.log(_MOST_VARIANCE_RATIO)
        self.ranges["log_scatter"] = self.ranges["log_scatter"]._replace(start=-1.0)
        self.ranges["logit_weight"] = Range(-0.5, -most_odds, most_odds)
        self.ranges["log_ratio"] = Range(0.0, -most_ratio, most_ratio)
        self.ranges["gap"] = Range(1.6 * side, -20.0, 20.0)

    def _normals(self, parameters: dict[str, float], e: np.ndarray) -> list[np.ndarray]:
        """Give each normal's log weight, standardised residuals and variances, on a first axis."""
        weight = special.expit(parameters["logit_weight"])
        gap = parameters["gap"] * np.sqrt(self.typical)
        first = self.variance(parameters)
        second = first + np.expm1(parameters["log_ratio"]) * self.intrinsic(parameters)
        variance = np.array([first, second])[:, None]
        deviation = np.array([e + weight * gap, e - (1 - weight) * gap])
        log_weight = np.log([1 - weight, weight])[:, None, None]
        return [log_weight, deviation / np.sqrt(variance), variance]

    def log_density(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give the (draw, n) log density of the mixture, up to a constant."""
        log_weight, standard, variance = self._normals(parameters, e)
        return np.logaddexp(*(log_weight - (standard**2 + np.log(variance)) / 2))

    def precision(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Weigh the points by their whole variances, so that the fitted mean is the mixture's."""
        return self.residuals.weight**2

    def scores(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give Phi^-1 of the mixture's CDF, by way of the logarithm of its smaller tail."""
        log_weight, standard, _ = self._normals(parameters, e)
        below = np.logaddexp(*(log_weight + special.log_ndtr(standard)))
        above = np.logaddexp(*(log_weight + special.log_ndtr(-standard)))
        return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))

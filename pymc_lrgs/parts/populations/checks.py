"""The check that the fitted population describes the measured covariates."""

import numpy as np
from scipy import special

from pymc_lrgs.arguments import Call
from pymc_lrgs.fitted.advice import given_keywords, refit_with
from pymc_lrgs.fitted.checks import Advice, Check, Checks, Verdict
from pymc_lrgs.fitted.findings import (
    COMMON_LEVEL,
    CURVATURE,
    POPULATION_FIT,
    Finding,
    bonferroni,
)
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals.scores import (
    Scores,
    checks_of_parts,
    normal_scores,
    nuisance_draws,
    predictors_of,
)
from pymc_lrgs.parts.populations.description import DirichletProcess

# The first cosine mostly measures a shift of the mean, which the population has fitted.
_FREQUENCIES = np.arange(2, 10)
# No mixture is exactly right. By convention, a smaller misfit is not worth reporting at any n.
_NEGLIGIBLE_AMPLITUDE = 0.05
_MORE_COMPONENTS = 2  # that are advised for a mixture
_COMPONENTS_FOR_A_PROCESS = 5  # those of the default mixture, and that many more


class PopulationChecks(Checks):
    def checks(self) -> list[Check]:
        return [PopulationFit(self.fit)]


def covariate_scores(fit: Fit) -> list[Scores]:
    """Score each covariate whose distribution matters to the fit."""
    spec = fit.spec
    p = spec.table.p
    predictors = {j: known for j, known in predictors_of(fit).items() if j < p}
    values = nuisance_draws(fit)
    if spec.relation.linear:
        values |= fit.relation_draws() | fit.parameter_draws("x_true")
        return normal_scores(fit, spec, values, predictors)
    # A curve's quadrature cannot predict a covariate from a response.
    predictors = {j: known for j, known in predictors.items() if all(k < p for k in known)}
    return normal_scores(fit, spec.without_responses(), values, predictors)


def _smooth_test(scores: Scores) -> float:
    """Test that the quantiles u = Phi(z) are uniform, by Neyman's (1937) smooth test in cosines.

    The amplitude a_k = mean of sqrt(2) cos(pi k u) is then N(0, 1 / n). The least of their
    two-sided p-values is multiplied by their number.

    The mean is over draws as well as points, and is not `calibrated`: a mixture's draws vary in
    ways that its prior, and not the data, allows.
    """
    quantiles = special.ndtr(scores.z)
    n = len(scores.points)
    p_value = 1.0
    for k in _FREQUENCIES:
        amplitude = abs(np.sqrt(2) * np.cos(np.pi * k * quantiles).mean())
        if amplitude > _NEGLIGIBLE_AMPLITUDE:
            p_value = min(p_value, 2 * special.ndtr(-amplitude * np.sqrt(n)) * len(_FREQUENCIES))
    return p_value


class PopulationFit(Check):
    """Are the measured covariates distributed as the population and their errors predict?"""

    name = POPULATION_FIT
    level = COMMON_LEVEL

    def scored_variables(self) -> tuple[str, ...]:
        return self.spec.table.covariates

    def test_fit(self, earlier: list[Finding]) -> list[Finding]:
        if self.spec.population.is_flat or not self.spec.per_point.population_matters:
            return []
        p_values = {scores.name: _smooth_test(scores) for scores in covariate_scores(self.fit)}
        if not p_values:
            return []
        finding = Finding(self.name, bonferroni(p_values, len(p_values)), self.level)
        if finding.failed:
            # A noisy x is then shrunk wrongly, which bends the residuals of a true line.
            for other in earlier:
                if other.check == CURVATURE and other.failed:
                    other.explained_by = self.name
        return [finding]

    def untested(self, left_out: str) -> Verdict:
        if not self.spec.population_matters:
            return Verdict.not_checked(
                "with exact covariates the population does not affect the relation"
            )
        if self.spec.population.is_flat and self.spec.per_point.population_matters:
            biased = "Uniform() with errors on x biases the slope towards zero."
            remedy = refit_with(population=Call("GaussianMixture"))
            return Verdict(passed=False, statistic=np.nan, measure="", advice=f"{biased} {remedy}")
        reasons = [left_out, *(checks.why_unscored() for checks in checks_of_parts(self.fit))]
        return Verdict.not_checked(next(filter(None, reasons), "no covariate can be scored"))

    def advise(self, finding: Finding) -> Advice:
        names = ", ".join(finding.failed)
        seen = f"The fitted population does not describe {names}, which can bias the slope."
        columns = list(self.spec.table.metadata.categories)
        if columns:
            # Each component keeps to one category, and the largest takes all of it.
            seen += " Each category gets one Gaussian, however many components there are."
            return Advice(seen, f"Fit each {' and '.join(columns)} by itself.")
        return Advice(
            seen,
            f"{refit_with(population=self._larger_mixture())} Errors that exceed the covariate's "
            "spread, or that follow its value, also do this: look at plot_population.",
        )

    def _larger_mixture(self) -> Call:
        population = self.spec.population
        if isinstance(population.description, DirichletProcess):  # type: ignore[attr-defined]
            return Call("GaussianMixture", (_COMPONENTS_FOR_A_PROCESS,))
        n_components = population.n_components + _MORE_COMPONENTS  # type: ignore[attr-defined]
        mixture = Call("GaussianMixture", (n_components,))
        concentration = given_keywords(self.spec, "population").get("concentration")
        if isinstance(concentration, int | float):  # one for each component would no longer fit
            return mixture.with_keywords(concentration=concentration)
        return mixture

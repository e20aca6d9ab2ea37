"""The checks that residuals do not go together within *clusters*: objects, categories or groups.

z is a (draw, n) array of normal scores: residuals that are independent standard normals if the
model is right. w_i is 1 / (point i's predictive standard deviation). Each check is an F test of the
model z_i = b_g u_i + noise, in which cluster g has a coefficient b_g of its own. The regressor u is
called the *pattern*: u = w for an offset, and u = w x for a slope. `Clusters` holds each point's
cluster (its *code*) and u. With sums over a cluster's points, it gives

    the *information*  I_g = sum u_i^2,
    the *amount*       a_g = sum z_i u_i / sqrt(I_g), which is standard normal if b_g = 0.

G counts the clusters with I_g > 0. In each check, `test` gives p-values by label, multiplied by
their number (Bonferroni). After a failure, `explain` fits the fault, and gives the fall in
penalised deviance (the *gain*) with the residuals that are left. `advise` words the failure.

The deviance is -2 log likelihood, and each further parameter adds ``PENALTY`` to it. `f_test` takes
sums of squares for each draw, and combines the draws into one p-value. ``residuals.x`` (n, p) holds
standardised estimates of the true covariates. ``residuals.design`` (n, k) spans the changes that
the fit was free to make to the relation, and `unfitted_scores` is z less its projection on those.
``spec.obstacles_to(feature)`` is empty if the model could also have that feature.
"""

import numpy as np
from scipy import special

from pymc_lrgs.arguments import Call
from pymc_lrgs.fitted.advice import refit_with, two_digits
from pymc_lrgs.fitted.checks import Advice, Check
from pymc_lrgs.fitted.findings import (
    DIFFERING_SCATTERS,
    DIFFERING_SLOPES,
    REPEATED_OBJECTS,
    Finding,
    PValues,
    along,
)
from pymc_lrgs.fitted.residuals.explanations import (
    PENALTY,
    Explanation,
    Range,
    minimise,
    with_few_draws,
)
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import TINY
from pymc_lrgs.inputs.categories import codes_of
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects import advice
from pymc_lrgs.parts.effects.clusters import (
    Clusters,
    explain_by_clusters,
    f_test,
    p_of_clustering,
    unfitted_scores,
    with_scaled_variance,
)
from pymc_lrgs.spec import Spec

FEWEST_TO_POOL = 5  # the usual rule of thumb: fewer groups say little of their spread
_ROUNDING = 1e-9  # a standardised covariate that differs by less is constant in its cluster
_MOST_ABS_Z = 3.0  # |z| is clipped here, so that one wild point cannot fail its whole group


class RepeatedObjects(Check):
    """Do the points of one object have like residuals?"""

    name = REPEATED_OBJECTS

    def applies(self) -> bool:
        return _object_codes(self.spec.table) is not None

    def _patterns(self, residuals: Residuals) -> dict[str, Clusters]:
        """Give the pattern u = w of an offset, in the objects that have several points."""
        codes = _object_codes(residuals.table)
        if codes is None:
            return {}
        is_repeated = np.bincount(codes)[codes] > 1
        return {residuals.name: Clusters(codes, np.where(is_repeated, residuals.weight, 0.0))}

    def test(self, residuals: Residuals) -> PValues:
        """Test for an offset of each object, by the F test of sum a_g^2 against the rest."""
        patterns = self._patterns(residuals)
        return {label: p_of_clustering(residuals, patterns[label]) for label in patterns}

    def explain(self, residuals: Residuals) -> Explanation:
        return explain_by_clusters(residuals, self._patterns(residuals))

    def advise(self, finding: Finding) -> Advice:
        seen = (
            f"The rows of one object have like residuals in {finding.response.name}. They count "
            "as independent, so the intervals are too narrow."
        )
        return Advice(seen, self._remedy(finding.response))

    def _remedy(self, residuals: Residuals) -> str:
        """Advise the first of these that applies, and that the model allows.

        1. If some noisy covariates are copied to all of an object's points: the objects as groups,
           with those covariates ``measured_once``.
        2. If none is copied: the objects as pooled groups, or else a shared error for each object.
        3. One point for each object.
        """
        spec = self.spec
        objects = advice.objects_argument(spec)
        once = _copied_covariates(spec.table)
        has_groups = spec.effects.groups is not None
        if once:
            if not (has_groups or spec.obstacles_to("measured_once")):
                return refit_with(groups=Call("Groups", (objects,), {"measured_once": once}))
        elif not (has_groups or spec.obstacles_to("pooled groups")):
            return refit_with(groups=objects)
        elif not spec.obstacles_to("shared"):
            # The offsets cannot be larger than the residuals, so this prior is wide enough.
            size = Call("pm.HalfNormal.dist", (two_digits(2 * residuals.values.std()),))
            error = Call("SharedError", (residuals.name, size), {"by": objects})
            if spec.table.log[spec.table.names.index(residuals.name)]:
                error = error.with_keywords(dex=True)
            return refit_with(shared=[*advice.shared_calls(spec), error])
        return "Fit one row for each object."


def _object_codes(table: Table) -> np.ndarray | None:
    """Number each point's object, if there are several objects and any has several points."""
    objects = table.metadata.objects
    if objects is None:
        return None
    names, codes = np.unique(objects.astype(str), return_inverse=True)
    return codes if 1 < len(names) < table.n else None


def _copied_covariates(table: Table) -> list[str]:
    """Name the noisy covariates that are the same in all of an object's points: measured once."""
    codes = _object_codes(table)
    assert codes is not None
    x = np.nan_to_num(table.values[:, : table.p])
    _, first_points = np.unique(codes, return_index=True)
    is_copied = (x == x[first_points][codes]).all(axis=0)
    return [table.names[j] for j in table.uncertain_covariates if is_copied[j]]


class DifferingSlopes(Check):
    """Does the residuals' trend along a covariate differ between categories or groups?"""

    name = DIFFERING_SLOPES

    def applies(self) -> bool:
        return bool(_divisions_with_one_slope(self.spec))

    def _patterns(self, residuals: Residuals) -> dict[str, Clusters]:
        """Give the patterns u = w (x - its weighted mean in the cluster) of each slope."""
        table = residuals.table
        weight = residuals.weight
        patterns = {}
        for column, codes in _divisions_with_one_slope(residuals.spec).items():
            offsets = Clusters(codes, weight)
            # A category's offset may differ between groups, as a slope may.
            is_category = column in table.metadata.categories
            for j in table.numeric if is_category else range(table.p):
                x = residuals.x[:, j]
                means = offsets.sums(weight**2 * x) / offsets.information.clip(TINY)
                centred = x - means[codes]
                pattern = weight * np.where(abs(centred) > _ROUNDING, centred, 0.0)
                label = f"{along(residuals.name, table.names[j])}, by {column}"
                patterns[label] = Clusters(codes, pattern)
        return patterns

    def test(self, residuals: Residuals) -> PValues:
        """Test that the slopes are equal, as in the analysis of covariance.

        A slope that is common to G clusters has the amount A = sum a_g sqrt(I_g / sum I). The F
        test compares

            between = sum a_g^2 - A^2,    within = sum z^2 - sum a_g^2,

        with (G - 1, n - k - G) degrees of freedom. k is the number of the relation's free
        coefficients, whose fit is first taken out of z.
        """
        patterns = self._patterns(residuals)
        if not patterns:
            return {}
        z = unfitted_scores(residuals)
        p_values = {}
        for label, clusters in patterns.items():
            n_clusters = clusters.n_informative
            dof_within = residuals.table.n - residuals.design.shape[1] - n_clusters
            if n_clusters < 2 or dof_within < 1:
                continue
            amounts = clusters.amounts(z)
            information = clusters.information
            common = amounts @ np.sqrt(information / information.sum())
            squares = (amounts**2).sum(axis=1)
            between = (squares - common**2).clip(0)
            within = (z**2).sum(axis=1) - squares
            p_values[label] = f_test(between, n_clusters - 1, within, dof_within) * len(patterns)
        return p_values

    def explain(self, residuals: Residuals) -> Explanation:
        return explain_by_clusters(residuals, self._patterns(residuals))

    def advise(self, finding: Finding) -> Advice:
        seen = f"The residuals' trends differ: {'; '.join(finding.failed)}."
        for column in self.spec.table.metadata.categories:
            if finding.failed[0].endswith(f", by {column}"):
                return Advice(seen, self._remedy_for_categories(column))
        return Advice(seen, advice.let_vary(self.spec, "slope"))

    def _remedy_for_categories(self, column: str) -> str:
        """Advise that the categories become groups with their own slopes: pooled, if many."""
        spec = self.spec
        vary = ["intercept", "slope"]
        if spec.effects.groups is None:
            are_many = len(spec.table.metadata.categories[column]) >= FEWEST_TO_POOL
            if are_many and not spec.obstacles_to("pooled groups"):
                return advice.categories_as_groups(spec, column, vary=vary)
            if not spec.obstacles_to("free slopes"):
                return advice.categories_as_groups(spec, column, vary=vary, pooled=False)
        return f"Fit each {column} by itself."


def _divisions_with_one_slope(spec: Spec) -> dict[str, np.ndarray]:
    """Give, by column, each point's cluster, for the clusters that the model gives one slope.

    Those are the categories of each column, and the groups if their slopes do not vary.
    """
    table = spec.table
    columns = table.metadata.categories if table.numeric else ()
    divisions = {column: codes_of(table, column) for column in columns}
    groups = spec.effects.groups
    if table.p and groups and groups.name and not groups.slopes:
        divisions[groups.name] = groups.codes
    return divisions


class DifferingScatters(Check):
    """Are the residuals larger in some groups than in others?"""

    name = DIFFERING_SCATTERS

    def applies(self) -> bool:
        groups = self.spec.effects.groups
        return groups is not None and not groups.scatters

    def test(self, residuals: Residuals) -> PValues:
        """Make Levene's (1960) test: an F test of |z|, with (G - 1, n - G) degrees of freedom.

        |z| less its mean takes the place of z. The pattern is ``scatter_weight``,

            u = min(w^2 / the upper quartile of w^2, 1),

        which is small where large errors hide the scatter. With equal weights, this is exactly the
        one-way analysis of variance of |z|.
        """
        groups = residuals.spec.effects.groups
        if groups is None or not self.applies():
            return {}
        n = residuals.table.n
        clusters = Clusters(groups.codes, residuals.scatter_weight)
        n_groups = clusters.n_informative
        if not 1 < n_groups < n:
            return {}
        abs_z = abs(residuals.z).clip(max=_MOST_ABS_Z)
        centred = abs_z - abs_z.mean(axis=1)[:, None]
        between = (clusters.amounts(centred) ** 2).sum(axis=1)
        within = (centred**2).sum(axis=1) - between
        p_value = f_test(between, n_groups - 1, within, n - n_groups)
        return {f"{residuals.name}, by {groups.name}": p_value}

    def explain(self, residuals: Residuals) -> Explanation:
        """Give each group's variance a factor from InvGamma(nu / 2, c / 2), with nu and c fitted.

        With the factor integrated out, the n_g scores of a group are multivariate Student-t. If
        their sum of squares is S_g, the group's deviance is

            (nu + n_g) ln((c + S_g) / 2) - nu ln(c / 2)
                - 2 ln(Gamma((nu + n_g) / 2) / Gamma(nu / 2)).

        Without the factor, the deviance is S_g. Both omit the same constant, n_g ln(2 pi). The
        factor is estimated by 1 / E[1 / factor | scores] = (c + S_g) / (nu + n_g).
        """
        assert residuals.spec.effects.groups is not None
        codes = residuals.spec.effects.groups.codes
        residuals = with_few_draws(residuals)
        squares = np.bincount(codes, (residuals.z**2).mean(axis=0))
        sizes = np.bincount(codes)

        def nu_and_c(parameters: np.ndarray) -> tuple[float, float]:
            log_nu, log_c_over_nu = parameters
            return np.exp(log_nu), np.exp(log_nu + log_c_over_nu)

        def deviance(parameters: np.ndarray) -> float:
            nu, c = nu_and_c(parameters)
            log_gammas = special.gammaln((nu + sizes) / 2) - special.gammaln(nu / 2)
            log_powers = (nu + sizes) * np.log((c + squares) / 2) - nu * np.log(c / 2)
            return (log_powers - 2 * log_gammas).sum()

        # Each range is a start and two bounds. nu runs from 1 to 3000, where the factors are equal.
        parameters = minimise(deviance, [Range(2.0, 0, 8), Range(0.0, -10, 60)])
        nu, c = nu_and_c(parameters)
        factor = ((c + squares) / (nu + sizes))[codes]
        gain = squares.sum() - deviance(parameters) - PENALTY
        z = residuals.z / np.sqrt(factor)
        return Explanation(gain, with_scaled_variance(residuals, z, factor))

    def advise(self, finding: Finding) -> Advice:
        seen = f"The residuals are larger in some groups than in others: {finding.failed[0]}."
        return Advice(seen, advice.let_vary(self.spec, "scatter"))

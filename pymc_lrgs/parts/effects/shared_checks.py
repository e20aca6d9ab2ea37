"""The check that the shared errors are no larger than the sizes that the user gave them.

Each mode of a shared error has an amplitude a with a standard normal prior. If the model is right,
then at a posterior draw the amplitudes are independent standard normals too. `test_fit` tests that.

An *error by group* has one mode for each group, which moves that group's points by a times their
``shifts``. `test` looks for what is left of such shifts in the normal scores z: the residuals, each
divided by its standard deviation 1 / w. A further amplitude would move z by a multiple of the
*pattern* u = w shifts. With sums over the points of group g, `Clusters` gives

    the *information*  I_g = sum u_i^2,
    the *amount*       sum z_i u_i / sqrt(I_g), which is standard normal if nothing is left.

In the `SharedBasis`, ``labels`` names the modes, and ``size_of[mode]`` is -1 if the size is a given
number and is not fitted. ``runs`` lists (index in ``shared=``, number of modes), in the modes'
order. Phi is the standard normal CDF.
"""

from typing import Any

import numpy as np
from scipy import special

from pymc_lrgs.arguments import Call, Code, is_complete
from pymc_lrgs.fitted.advice import refit_with, two_digits
from pymc_lrgs.fitted.checks import Advice, Check, Verdict
from pymc_lrgs.fitted.findings import SHARED_ERRORS, Finding, PValues, bonferroni
from pymc_lrgs.fitted.residuals.explanations import Explanation
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import calibrated
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.effects.advice import shared_calls
from pymc_lrgs.parts.effects.clusters import Clusters, explain_by_clusters, p_of_clustering
from pymc_lrgs.parts.effects.pooled_checks import draws_to_test
from pymc_lrgs.parts.effects.shared_basis import SharedBasis

_FEWEST_PER_GROUP = 2  # points, on average, for there to be a variance within groups
# Conventions for the factor by which a size is advised to grow.
_ORDINARY_AMPLITUDE = 2.5  # no amplitude should exceed this in the refit, or it may fail again
_LEAST_FACTOR = 1.5  # a smaller change is not worth a refit
_LEAST_SHRINKAGE = 0.1  # dividing by a smaller one would mostly amplify noise


class SharedErrors(Check):
    """Do the data ask for larger shifts than the shared errors' sizes allow?"""

    name = SHARED_ERRORS

    def applies(self) -> bool:
        return self.spec.effects.shared is not None

    def scored_variables(self) -> tuple[str, ...]:
        return ()  # the amplitudes can be tested without any

    def untested(self, left_out: str) -> Verdict:
        return Verdict.not_checked("the amplitudes are not in the posterior")

    @property
    def _basis(self) -> SharedBasis:
        assert self.spec.effects.shared is not None
        return self.spec.effects.shared

    def _amplitudes(self) -> np.ndarray:
        """Give some draws of the amplitudes, as (draw, mode)."""
        draws = self.fit.draws_of("shared_error")
        return draws[evenly(len(draws), draws_to_test(draws.shape[1]))]

    def test(self, residuals: Residuals) -> PValues:
        """Test whether the groups of a shared error still differ, once their shifts are taken out.

        A size that is far too small holds the amplitudes back, and so shows only in the residuals.

        `p_of_clustering` is an F test of the groups' summed amount^2 against the rest of sum z^2.
        Each p-value is multiplied by the number of errors that are tested (Bonferroni).
        """
        patterns = _patterns(residuals)
        return {
            label: p_of_clustering(residuals, clusters) * len(patterns)
            for label, clusters in patterns.items()
        }

    def explain(self, residuals: Residuals) -> Explanation:
        """Fit a further random shift of each group, and give the fall in deviance."""
        return explain_by_clusters(residuals, _patterns(residuals))

    def test_fit(self, earlier: list[Finding]) -> list[Finding]:
        """Test the largest of the K amplitudes, and all of them together.

        `calibrated` reduces each amplitude's draws to one standard normal deviate t, which is about
        mean / sqrt(1 - variance). Then

            p_largest = 2 K Phi(-max |t|),
            p_together = mean over draws of P(chi-square(K) > sum a^2).

        The p-value is twice the smaller of the two (Bonferroni), or p_largest alone if K = 1. It is
        labelled by the mode with the largest |t|. The test is skipped if `test` has already failed
        among the ``earlier`` findings.
        """
        has_failed = any(finding.check == self.name and finding.failed for finding in earlier)
        if has_failed or "shared_error" not in self.fit.posterior:
            return []
        amplitudes = self._amplitudes()
        n_modes = amplitudes.shape[1]
        abs_deviates = abs(np.array([calibrated(draws) for draws in amplitudes.T]))
        p_value = 2 * special.ndtr(-abs_deviates.max()) * n_modes
        if n_modes > 1:
            p_together = special.chdtrc(n_modes, (amplitudes**2).sum(axis=1)).mean()
            p_value = 2 * min(p_value, p_together)
        p_values = {self._basis.labels[abs_deviates.argmax()]: p_value}
        return [Finding(self.name, bonferroni(p_values, 1), self.level)]  # caps p at 1

    def advise(self, finding: Finding) -> Advice:
        """Advise a larger size. Only a finding that comes from `test` has ``residuals``."""
        label = finding.failed[0]
        mode = self._basis.labels.index(label)
        amplitudes = self._amplitudes()
        seen = "The data ask more of the shared errors than their sizes allow. "
        if finding.residuals is None:
            seen += f"The amplitude {label!r} is at {amplitudes[:, mode].mean():+.1f} sigma."
            least_factor = _LEAST_FACTOR
        else:
            y = finding.residuals.name
            seen += f"The residuals of {y} still differ by group, most in {label!r}."
            least_factor = max(_LEAST_FACTOR, _missing_amplitude(finding.residuals, label))
        shared = self._widened(mode, amplitudes, least_factor)
        if shared is None:
            remedy = "Give that error a larger size, or those points an error of their own."
        else:
            remedy = refit_with(shared=shared)
        also = "A relation that is wrong, or a difference that is real, does the same."
        return Advice(seen, f"{remedy} {also}")

    def _widened(self, mode: int, amplitudes: np.ndarray, least_factor: float) -> list[Call] | None:
        """Give ``shared`` with a larger size for this mode's error, or None if that is not
        possible.

        If the data alone give an amplitude the estimate b, then under its standard normal prior the
        posterior mean is b (1 - posterior variance). That is solved for b, for each of the error's
        modes. The size is multiplied by

            max(root mean square of b, max |b| / _ORDINARY_AMPLITUDE, least_factor).
        """
        basis = self._basis
        if not basis.runs or basis.size_of[mode] >= 0:  # an old result, or a fitted size
            return None
        errors, lengths = np.transpose(basis.runs)
        error_of_mode = np.repeat(errors, lengths)
        error = error_of_mode[mode]
        draws = amplitudes[:, error_of_mode == error]
        unshrunk = draws.mean(axis=0) / (1 - draws.var(axis=0)).clip(_LEAST_SHRINKAGE)
        typical = np.sqrt(np.mean(unshrunk**2))
        factor = max(typical, abs(unshrunk).max() / _ORDINARY_AMPLITUDE, least_factor)

        calls = shared_calls(self.spec)
        call = calls[error]
        if "size" in call.keywords:
            calls[error] = call.with_keywords(size=_times(factor, call.keywords["size"]))
        else:
            calls[error] = call.with_keywords(cov=_times(factor**2, call.keywords["cov"]))
        return calls


def _patterns(residuals: Residuals) -> dict[str, Clusters]:
    """Give the groups and the pattern u of each error by group that can be tested.

    It must move this response, have enough points in each group, and have a size that is not
    fitted. Its key is the label of the mode whose group has the largest amount.
    """
    effects = residuals.spec.effects
    if effects.shared is None:
        return {}
    j = residuals.table.names.index(residuals.name)
    patterns = {}
    for error in effects.shared.by_group:
        codes = effects.groupings[error.grouping].codes
        clusters = Clusters(codes, residuals.weight * error.shifts[:, j])
        n_moved = np.count_nonzero(clusters.pattern)
        if not 0 < _FEWEST_PER_GROUP * clusters.n_informative <= n_moved:
            continue
        worst_group = abs(clusters.amounts(residuals.z).mean(axis=0)).argmax()
        mode = error.modes[worst_group]
        if effects.shared.size_of[mode] < 0:
            patterns[effects.shared.labels[mode]] = clusters
    return patterns


def _missing_amplitude(residuals: Residuals, label: str) -> float:
    """Give the root mean square of the amplitudes that are left in the residuals.

    That of group g is its least-squares estimate, amount / sqrt(I_g).
    """
    clusters = _patterns(residuals)[label]
    used = clusters.information > 0
    amounts = clusters.amounts(residuals.z).mean(axis=0)
    amplitudes = amounts[used] / np.sqrt(clusters.information[used])
    return float(np.sqrt(np.mean(amplitudes**2)))


def _times(factor: float, size: Any) -> Any:
    """Multiply a size, as recorded from the call of ``model``, for the advice to quote.

    It is a number, a column's name, a mapping or list of sizes, or else unknown (``...``).
    """
    if isinstance(size, int | float):
        return two_digits(factor * size)
    if isinstance(size, str):
        return Code(f"{two_digits(factor)} * data[{size!r}]")
    if isinstance(size, dict) and is_complete(size):
        return {key: _times(factor, entry) for key, entry in size.items()}
    if isinstance(size, list) and is_complete(size):
        return [_times(factor, entry) for entry in size]
    return Code(f"{two_digits(factor)} * ...")

"""The check that the shared errors are no larger than their stated sizes.

Each mode of a shared error has an amplitude with a standard normal prior. If the model is right,
then at a posterior draw the amplitudes are independent standard normals too.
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
# Conventions for the advised size. It leaves no amplitude beyond 2.5 sigma, is a change worth
# making, and corrects for the prior's shrinkage by at most a factor of 10.
_ORDINARY_AMPLITUDE = 2.5
_LEAST_FACTOR = 1.5
_LEAST_SHRINKAGE = 0.1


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
        """
        patterns = _patterns(residuals)
        return {
            label: p_of_clustering(residuals, clusters) * len(patterns)
            for label, clusters in patterns.items()
        }

    def explain(self, residuals: Residuals) -> Explanation:
        return explain_by_clusters(residuals, _patterns(residuals))

    def test_fit(self, earlier: list[Finding]) -> list[Finding]:
        """Test the largest of the K amplitudes, and all of them together. Name the largest.

        The first p-value is 2 K Phi(-max |a|), by Bonferroni. The second is that of sum a^2 in
        chi-square(K), averaged over the draws. Each has half of the level.
        """
        has_failed = any(finding.check == self.name and finding.failed for finding in earlier)
        if has_failed or "shared_error" not in self.fit.posterior:
            return []
        amplitudes = self._amplitudes()
        n_modes = amplitudes.shape[1]
        sizes = abs(np.array([calibrated(draws) for draws in amplitudes.T]))
        p_value = 2 * special.ndtr(-sizes.max()) * n_modes
        if n_modes > 1:
            p_together = special.chdtrc(n_modes, (amplitudes**2).sum(axis=1)).mean()
            p_value = 2 * min(p_value, p_together)
        p_values = {self._basis.labels[sizes.argmax()]: p_value}
        return [Finding(self.name, bonferroni(p_values, 1), self.level)]

    def advise(self, finding: Finding) -> Advice:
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
        """Give ``shared``, with this mode's error scaled so that its amplitudes would be ordinary.

        A standard normal prior shrinks an amplitude's estimate by 1 - (its posterior variance).
        The factor is the root mean square of the estimates with that undone.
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
    """Give the pattern of each error by group whose size is stated, under its worst mode's name.

    It is u = weight * shift, so a group's amount is in proportion to its amplitude.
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
    """Give the root mean square of the amplitudes a_g / sqrt(I_g) that the residuals still hold."""
    clusters = _patterns(residuals)[label]
    used = clusters.information > 0
    amounts = clusters.amounts(residuals.z).mean(axis=0)
    amplitudes = amounts[used] / np.sqrt(clusters.information[used])
    return float(np.sqrt(np.mean(amplitudes**2)))


def _times(factor: float, size: Any) -> Any:
    """Multiply a recorded size: a number, each number in a mapping or list, or a column."""
    if isinstance(size, int | float):
        return two_digits(factor * size)
    if isinstance(size, str):
        return Code(f"{two_digits(factor)} * data[{size!r}]")
    if isinstance(size, dict) and is_complete(size):
        return {key: _times(factor, entry) for key, entry in size.items()}
    if isinstance(size, list) and is_complete(size):
        return [_times(factor, entry) for entry in size]
    return Code(f"{two_digits(factor)} * ...")

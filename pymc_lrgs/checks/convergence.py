"""The check that the chains have converged, by R-hat and bulk ESS (Vehtari et al. 2021)."""

import numpy as np

from pymc_lrgs.diagnostics import (
    COARSE,
    GOOD_ESS,
    GOOD_R_HAT,
    R_HAT_OF_SEPARATE_MODES,
    SEPARATE_MODES,
    bulk_ess,
    never_moved,
    r_hat,
)
from pymc_lrgs.fitted.checks import Verdict
from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.residuals.scores import checks_of_parts


def check_convergence(fit: Fit, series: Series) -> Verdict:
    """Judge the (chain, draw) series, by label, that the model does not fix.

    The check passes if all of these hold. Its statistic is the largest R-hat.

    1. Every chain moved in every series.
    2. Every R-hat is below GOOD_R_HAT, and every ESS is at least GOOD_ESS.
    3. Any quadrature over the true covariate was fine enough (not ``fit.coarse``).
    4. At most 1% of any NUTS steps diverged (not ``fit.diverged``).
    """
    fixed = fixed_labels(fit, series)
    free = {label: draws for label, draws in series.items() if label not in fixed}
    stuck = [label for label, draws in free.items() if never_moved(draws)]
    if stuck:
        advice = (
            f"A chain never moved in {', '.join(stuck)}, so its values mean nothing. The model may "
            "be impossible where it starts: check what you fixed, and the priors' bounds."
        )
        return Verdict(passed=False, statistic=np.inf, measure="R-hat", advice=advice)

    worst_r_hat = np.max([r_hat(draws) for draws in free.values()], initial=1.0)
    least_ess = np.min([bulk_ess(draws) for draws in free.values()], initial=np.inf)
    notes = []
    if not (worst_r_hat < GOOD_R_HAT and least_ess >= GOOD_ESS):
        notes.append(
            f"R-hat reaches {worst_r_hat:.3f} and ESS falls to {least_ess:.0f}; they should be "
            f"below {GOOD_R_HAT} and above {GOOD_ESS}. Take more draws, or use "
            "sample(target_ess=...)."
        )
        by_part = [part.convergence_advice(worst_r_hat) for part in checks_of_parts(fit)]
        causes = [note for note in by_part if note]
        if not causes and worst_r_hat > R_HAT_OF_SEPARATE_MODES:
            causes = [SEPARATE_MODES]
        notes += causes
    if fit.coarse:
        notes.append(COARSE)
    if fit.diverged:
        notes.append("Over 1% of the NUTS steps diverged. Raise target_accept.")
    return Verdict(not notes, worst_r_hat, "R-hat", " ".join(notes))

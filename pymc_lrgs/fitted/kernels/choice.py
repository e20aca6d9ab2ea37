"""Whether the kernels or NumPy evaluate a likelihood after a fit.

The kernels take a straight line, with any population, errors, scatter and random effects, if there
is enough work to repay compiling them. NumPy takes curves and small jobs. It also takes over
whatever the kernels give up, because a density is too extreme for them.
"""

import numba

from pymc_lrgs.fitted.fit import count_draws
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.population import has_mixture
from pymc_lrgs.parameters import Values

# NumPy evaluates so many normal terms in about a tenth of a second. To compile the kernels for a
# new kind of model takes a few seconds.
LEAST_TERMS = 2_000_000


def repays_compiling(n_terms: int) -> bool:
    """Say whether a job of so many normal terms is large enough, and Numba is switched on."""
    return n_terms >= LEAST_TERMS and not numba.config.DISABLE_JIT


def suits_kernels(marginal: Marginal, parameters: Values) -> bool:
    """Say whether the kernels should evaluate this likelihood at all of these draws."""
    if not isinstance(marginal, LineMarginal):
        return False
    n_components = parameters["population_mean"].shape[1] if has_mixture(parameters) else 1
    return repays_compiling(count_draws(parameters) * marginal.size * n_components)

"""Draw a covariance between groups given the groups' own values.

Some of each group's effects z act only through u = L z, where L L' = C is a covariance between
groups. Given every group's u, C does not depend on the data, and has the conjugate draw for

    u ~ N(0, C).

The effects then become z = L^-1 u at the new L, so the likelihood is as it was. This is the centred
half of an interweaving (Yu and Meng 2011), whose other half is the line's elliptical move. With a
few well measured groups, C has a long tail, from which that move alone returns slowly.
"""

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import cholesky, clear, dot, solve_lower, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Writes, flat
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.moves.covariance import CovariancePrior, draw_covariance
from pymc_lrgs.mcmc.records.points import entry, set_entry
from pymc_lrgs.parts.effects.kernels.effects import Effects


class BetweenGroups(Record):
    size: Fixed
    cov: Matrix  # (size, size): C
    prior: CovariancePrior
    first_effect: int  # where those effects begin in z
    values: Matrix  # (group, size): u


@kernel
def draw_between_groups(
    rng: Writes[Stream], between: Writes[BetweenGroups], effects: Writes[Effects]
) -> None:
    """Draw C, and rewrite z. The linear map is then out of date."""
    size = between.size
    n_groups = len(between.values)
    chol = stack_matrix(size, size)
    outer = stack_matrix(size, size)
    z = stack_vector(size)

    cholesky(between.cov, chol, size)
    clear(flat(outer))
    for group in range(n_groups):
        u = between.values[group]
        for i in range(size):
            z[i] = entry(effects.z, group, between.first_effect + i)
            u[i] = dot(chol[i], z, i + 1)
            for j in range(i + 1):
                outer[i, j] += u[i] * u[j]

    draw_covariance(rng, between.cov, between.prior, outer, n_groups, size)

    cholesky(between.cov, chol, size)
    for group in range(n_groups):
        solve_lower(chol, between.values[group], size)
        for i in range(size):
            set_entry(effects.z, group, between.first_effect + i, between.values[group, i])

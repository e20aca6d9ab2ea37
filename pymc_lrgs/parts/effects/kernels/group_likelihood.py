"""Each group's log likelihood, as a sum of terms: one for each point, or for each subgroup.

    log l_g = sum of log_densities[i] over the terms i with codes[i] = g

The sums are kept in ``effects.log_likelihood``, whose flattened index is the group g.
`add_by_group` adds to the sums that are already there, and assumes at least one term.
"""

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import clear
from pymc_lrgs.jit.pointers import Integers, Vector, Writes, flat
from pymc_lrgs.jit.records import Record
from pymc_lrgs.parts.effects.kernels.effects import Effects


class GroupedTerms(Record):
    log_densities: Vector  # (term,), perhaps with padding after them
    codes: Integers  # (term,): the group of each


@kernel
def clear_likelihoods(effects: Writes[Effects]) -> None:
    """Set every group's sum to zero."""
    clear(flat(effects.log_likelihood))


@kernel
def add_by_group(effects: Writes[Effects], terms: GroupedTerms) -> None:
    """Add each term to its group's log likelihood."""
    by_group = flat(effects.log_likelihood)
    # A group's points are often consecutive, and it is quicker to sum such a run in a register.
    group = terms.codes[0]
    run_sum = 0.0
    for i in range(len(terms.codes)):
        if terms.codes[i] != group:
            by_group[group] += run_sum
            group = terms.codes[i]
            run_sum = 0.0
        run_sum += terms.log_densities[i]
    by_group[group] += run_sum

"""Signs that a table's shared errors were misread, or that its groups' values would be biased."""

from pymc_lrgs.parts.effects.group_values import biased_group_values
from pymc_lrgs.parts.effects.shared_population import ignored_matrices
from pymc_lrgs.parts.effects.shared_share import shared_shares
from pymc_lrgs.parts.effects.small_groups import small_groups
from pymc_lrgs.spec import Spec


def warnings_of(spec: Spec) -> list[str]:
    """Give the text of each warning that applies. The caller issues them."""
    of_shared_errors = shared_shares(spec) + ignored_matrices(spec)
    return of_shared_errors + biased_group_values(spec) + small_groups(spec)

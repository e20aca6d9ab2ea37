"""Signs that a table's errors or limits were misread."""

from pymc_lrgs.parts.errors.misreadings.computed_errors import computed_errors
from pymc_lrgs.parts.errors.misreadings.counts_as_normal import counts_as_normal
from pymc_lrgs.parts.errors.misreadings.short_limits import short_limits
from pymc_lrgs.spec import Spec


def warnings_of(spec: Spec) -> list[str]:
    """Give the text of each warning that applies. The caller issues them."""
    of_counts, counted = counts_as_normal(spec)
    return of_counts + computed_errors(spec, skipped=counted) + short_limits(spec.table)

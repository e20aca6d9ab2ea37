"""Signs that a table does not mean what the arguments of ``model`` say, one to a file."""

import warnings

from ...data.dataset import Dataset
from .computed_errors import computed_errors
from .limit_gap import limit_gaps
from .shared_share import shared_shares


def warn_of_misreadings(dataset: Dataset, curved: bool, as_matrix: bool) -> None:
    """Warn the caller of ``model``. ``as_matrix`` says that errors came as cov or precision."""
    errors = computed_errors(dataset, curved, as_matrix)
    for message in (*errors, *shared_shares(dataset), *limit_gaps(dataset)):
        warnings.warn(message, stacklevel=3)

"""TEMPORARY: delete this file."""

from pymc_lrgs.results.predict import predict  # noqa: F401  # TEMPORARY
from pymc_lrgs.results.true_values import true_values  # noqa: F401  # TEMPORARY

# TEMPORARY: this whole file, for tests/test_transplant.py.
from pymc_lrgs.parts.populations.kernels.split_merge import split_and_merge  # TEMPORARY

_transplant = split_and_merge  # TEMPORARY

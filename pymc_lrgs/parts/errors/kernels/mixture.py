"""TEMPORARY: delete this file."""  # TEMPORARY

from pymc_lrgs.parts.errors.kernels.row_choice import RowChoiceUpdates  # TEMPORARY

ErrorTermUpdates = RowChoiceUpdates  # TEMPORARY

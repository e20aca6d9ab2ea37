from pymc_lrgs.parts.relations.kernels.coefficient_move import CoefficientMove  # TEMPORARY

LineMove = CoefficientMove  # TEMPORARY

"""TEMPORARY: delete this file."""  # TEMPORARY

from pymc_lrgs.parts.selection.kernels.gauss_quadrature import quadrature_over_variances

condense = quadrature_over_variances  # TEMPORARY

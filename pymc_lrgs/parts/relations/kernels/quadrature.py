from pymc_lrgs.parts.relations.kernels.curve.quadrature import sum_nodes  # noqa: F401  # TEMPORARY

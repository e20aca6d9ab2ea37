from pymc_lrgs.parts.relations.kernels.curve.move import CurveMove  # noqa: F401  # TEMPORARY

from pymc_lrgs.fitted.residuals.chi_square import mswd_text  # noqa: F401  # TEMPORARY

from pymc_lrgs.likelihood.relation import LinearRelation  # noqa: F401  # TEMPORARY

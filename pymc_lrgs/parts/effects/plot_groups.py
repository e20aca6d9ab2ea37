from pymc_lrgs.plots.groups import plot_groups  # noqa: F401  # TEMPORARY

"""The codes with which an update stops its chain, and the user's message for each.

An update returns zero if all is well. A covariance has *collapsed* if it is numerically singular.
"""

SCATTER_COLLAPSED = 1
POPULATION_COLLAPSED = 2
TOO_FEW_CLUSTERS = 3
NOT_FINITE = 4

MESSAGES = {
    SCATTER_COLLAPSED: "The scatter's covariance collapsed to a singular matrix. Its prior is "
    "improper, and with measurement errors so is the posterior. Use the default Priors(), or "
    "scatter=InverseWishart(scale, dof) with a positive scale.",
    POPULATION_COLLAPSED: "A component of the population collapsed to zero width, which the "
    "improper priors allow when exact covariates repeat or the errors explain all their spread. "
    "Use the default Priors().",
    TOO_FEW_CLUSTERS: "The Dirichlet process collapsed to too few clusters for the improper prior "
    "on its base distribution. Use the default Priors().",
    NOT_FINITE: "The chain reached a value that is not finite. Check initvals and any fixed "
    "values; if the priors are improper, use the default Priors().",
}

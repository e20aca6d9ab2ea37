"""The variables that a population may add to a model.

Each `Parameter` gives the variable's space (its support and units) and its dimensions.
"""

from pymc_lrgs.parameters import Parameter, Space

_VECTOR = ("covariate",)
_MATRIX = ("covariate", "covariate_bis")

POPULATION_PARAMETERS = {
    # The components, which are all that the likelihood needs.
    "population_weight": Parameter(Space.WEIGHTS, ("component",)),
    "population_mean": Parameter(Space.X_LOCATION, ("component", *_VECTOR)),
    "population_cov": Parameter(Space.X_COV, ("component", *_MATRIX)),
    # A mixture's hyperparameters. The components' means are N(hyper_mean, hyper_cov). Their
    # covariances, and hyper_cov, are inverse-Wishart with the scale hyper_scale.
    "hyper_mean": Parameter(Space.X_LOCATION, _VECTOR),
    "hyper_cov": Parameter(Space.X_COV, _MATRIX),
    "hyper_scale": Parameter(Space.X_COV, _MATRIX),
    # The Dirichlet process. Its clusters' true covariates are N(base_mean, base_cov), and `cluster`
    # says which cluster each point is in.
    "base_mean": Parameter(Space.X_LOCATION, _VECTOR),
    "base_cov": Parameter(Space.X_COV, _MATRIX),
    "concentration": Parameter(Space.POSITIVE),
    "cluster": Parameter(Space.LABELS, ("point",)),
    # The true covariates, where they are not integrated out.
    "x_true": Parameter(Space.X_LOCATION, ("point", *_VECTOR)),
}

"""The population's line in the printed model."""

from pymc_lrgs.graph.statements import Statement, distributed
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.spec import Spec


def population_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State the true covariates, unless they are a variable, which is printed with the priors."""
    if "x_true" in symbols or not spec.per_point.table.p:
        return []
    subject = symbols.term("draw from the population", symbols["x_true"])
    if "population_mean" not in symbols:
        return [distributed(subject, "Flat")]
    weight = symbols["population_weight"]
    mean = symbols["population_mean"]
    cov = symbols["population_cov"]
    if "population_cov" not in symbols:
        return [distributed(subject, "PointMasses", w=weight, at=mean)]
    if "population_weight" not in symbols:
        return [distributed(subject, "MvNormal", mu=mean, cov=cov)]
    note = f"{spec.population.n_components} components"
    return [distributed(subject, "NormalMixture", note, w=weight, mu=mean, cov=cov)]

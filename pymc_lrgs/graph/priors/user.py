from pymc_lrgs.graph.priors.elements import fixed_numbers  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.units import in_fit_units  # noqa: F401  # TEMPORARY

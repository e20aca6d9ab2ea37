"""Split into elements.py, pymc_distributions.py and units.py."""  # TEMPORARY

# isort: off
# fmt: off
from pymc_lrgs.graph.priors.elements import ElementPriors  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.elements import fixed_numbers  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.elements import read_element_priors  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import add_distribution  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import check_distribution  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import check_in_model  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import is_distribution  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import is_nonconjugate  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import joint_moments  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import resized  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.pymc_distributions import split_lkj  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.priors.units import in_fit_units  # noqa: F401  # TEMPORARY

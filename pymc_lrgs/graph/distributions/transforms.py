"""Moved to graph/transforms/."""  # TEMPORARY

# isort: off
from pymc_lrgs.graph.transforms.base import Shape  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.base import Unconstraining  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.bounded import Interval  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.bounded import LowerBounded  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.bounded import NearMeasured  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.bounded import Simplex  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.choice import transform_for  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.matrices import CappedVariance  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.matrices import Correlations  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.matrices import Covariance  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.unbounded import Affine  # noqa: F401  # TEMPORARY
from pymc_lrgs.graph.transforms.unbounded import Sinh  # noqa: F401  # TEMPORARY

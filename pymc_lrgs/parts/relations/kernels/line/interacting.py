"""The updates of a line with interactions. They are a line's, under a polynomial's variables.

The model's variable is ``curve_coefficients``, which is already in standard units and in the order
of ``line.coefficients``. Its prior is normal about zero.
"""

from collections.abc import Collection

import numpy as np

from pymc_lrgs.mcmc.moves.covariance import covariance_prior
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.kernels.coefficient_move import START_SHIFT
from pymc_lrgs.parts.relations.kernels.coefficient_prior import LinePrior
from pymc_lrgs.parts.relations.kernels.line.collapsed import LineUpdates
from pymc_lrgs.spec import Spec


def derive_coefficients(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give the coefficients about x = 0 in fit units, if ``curve_coefficients`` was sampled."""
    if "curve_coefficients" not in values:
        return {}
    return spec.relation.coefficients(values, np.zeros(spec.table.p))


class InteractingLineUpdates(LineUpdates):
    relation_parameters = ("curve_coefficients", "scatter_cov")
    derivations = (derive_coefficients,)

    def _new_prior(self) -> LinePrior:
        problem = self.problem
        size = self.line.coefficients.size
        is_free = "curve_coefficients" in problem.free
        precision = np.zeros((size, size))
        if is_free:
            precision[...] = problem.setting("curve_coefficients", "precision")
        return LinePrior(
            free=np.arange(size if is_free else 0),
            mean=np.zeros(size),
            precision=precision,
            scatter=covariance_prior(problem, "scatter_cov", self.line.m),
        )

    def _coefficient_views(self) -> Values:
        return {"curve_coefficients": self.line.coefficients}

    def translate(self, given: Values) -> Values:
        """The model's coefficients are the chain's already."""
        return given

    def disperse(self, names: Collection[str]) -> None:
        """Add N(0, START_SHIFT^2 Sigma_rr) to each of response r's coefficients."""
        if "curve_coefficients" in names:
            coefficients = self.line.coefficients
            sd = START_SHIFT * np.sqrt(np.diag(self.line.scatter))
            coefficients += sd[:, None] * self.state.generator.normal(size=coefficients.shape)

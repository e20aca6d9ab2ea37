"""A relation whose true responses are variables, with a distribution of the user's.

The user's function gives the distribution of ``y_true`` given ``x_true``. Both are sampled as
variables of the PyMC model, so all that is left for the likelihood is the measurement errors.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.gaussian import from_rows, log_of_one
from pymc_lrgs.likelihood.marginal.base import Marginal, Measurements
from pymc_lrgs.likelihood.marginal.terms import Terms
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


class GivenTruth(Marginal):
    """Nothing is integrated out: a row's likelihood is N(measurements | true values, errors).

    An exact measurement fixes its true value, and has no density.
    """

    def terms(self, parameters: Parameters, measured: Measurements, additions: Additions) -> Terms:
        """Give each row one normal term, of weight 1, whose density the base class evaluates.

        Its residual is the ``measured`` values minus the true ones, in standard units, and its
        covariance is that of the errors. ``unscored`` marks the exact values. The base class has
        already applied any shared errors to ``measured``, so ``additions`` is not needed.
        """
        x = parameters["x_true"]
        y = parameters["y_true"]
        if y.ndim == 2:  # a single response may lack its axis
            y = y[..., None]
        truth = self.scaling.standard(backend(x, y).concatenate([x, y], axis=2))
        # Repeat each point's true values for its rows, and give them the axes of ``measured``.
        return Terms(
            log_weight=log_of_one(),
            residual=measured.values - from_rows(self.rows.by_row(truth), 1),
            error_cov=measured.cov,
            unscored=self.table.error_sd == 0,
        )


class ExplicitRelation(Relation):
    """The relation for a user's distribution, which exists only in the PyMC model's graph."""

    label = "MvNormal"
    built_in = False
    has_kernels = False

    def mean(self, x: Array, parameters: Parameters) -> Array:
        """Raise an error, since the mean cannot be computed outside the graph."""
        raise NotImplementedError(
            "The mean of a relation that returns a distribution is known only to its model."
        )

    def integrate(self, spec: Spec, rows: Rows, phase: float, finer: np.ndarray | None) -> Marginal:
        """Give the likelihood at the sampled true values.

        ``phase`` and ``finer`` would shift and refine a curve's grid of nodes. There is none here.
        """
        return GivenTruth(spec, rows)

    def draw(
        self,
        rng: np.random.Generator,
        spec: Spec,
        x: np.ndarray,
        parameters: Parameters,
        additions: Additions,
    ) -> np.ndarray:
        """Give the (draw, n, m) true responses, which PyMC has already drawn as ``y_true``."""
        n_draws, n, _ = x.shape
        return parameters["y_true"].reshape(n_draws, n, -1)

"""What the package asks of each part of a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from pymc_lrgs.format import Encoded
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parameters import Parameter

if TYPE_CHECKING:
    from pymc_lrgs.fitted.checks import Checks
    from pymc_lrgs.fitted.drawing import Drawing
    from pymc_lrgs.fitted.fit import Fit
    from pymc_lrgs.fitted.report import Report
    from pymc_lrgs.graph.builder import Builder
    from pymc_lrgs.likelihood.density import Density
    from pymc_lrgs.mcmc.state import ChainState
    from pymc_lrgs.mcmc.updates import Updates
    from pymc_lrgs.parts.errors.misreadings.trial_part import TrialPart
    from pymc_lrgs.refusals import Features
    from pymc_lrgs.spec import Spec


class Part:
    """One part of a model. A subclass is a frozen dataclass, and overrides what concerns it."""

    # Each variable that a part of this kind may have, by its name in the PyMC model.
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    # The dimensions that it refers to by position, which a result may not be cut along.
    positional_dims: ClassVar[tuple[str, ...]] = ()

    def of_points(self, index: np.ndarray) -> Self:
        """Give the part as it applies to these points of the table."""
        return self

    def covariates_needing_population(self, table: Table) -> list[int]:
        """List the covariates whose population, because of this part, bears on the relation."""
        return []

    def objections(self, table: Table, measured: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Mark the points that may not take these new (n, d) values, each time with the reason."""
        return []

    def features(self, spec: Spec) -> Features:
        """Name what it brings to the model, in the words of the table of refusals."""
        return {}

    def check(self, spec: Spec) -> None:
        """Raise an error if the table cannot support this part, or warn if it barely can."""

    def warnings(self, spec: Spec) -> list[str]:
        """List the signs that the table does not mean what this part takes it to."""
        return []

    def trial(self, spec: Spec) -> TrialPart | None:
        """Give what it contributes to the quick fits by which those signs are judged."""
        return None

    def add_to(self, builder: Builder) -> None:
        """Add its variables to a PyMC model."""

    def density(self, spec: Spec) -> Density | None:
        """Give what it contributes to the likelihood and to simulated measurements."""
        return None

    def kernels(self, state: ChainState) -> list[Updates]:
        """Give its updates in the Gibbs sampler's sweep."""
        return []

    def encode(self, table: Table) -> Encoded:
        """Give what a result must keep, beside the variables, for its ``decode`` to restore it."""
        return Encoded()

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        """Name the dimensions of one of its stored arrays, if it has any."""
        return None

    def report(self, fit: Fit) -> Report | None:
        """Give what it contributes to summaries, true values and predictions."""
        return None

    def checks(self, fit: Fit) -> Checks | None:
        """Give what it contributes to ``diagnose``."""
        return None

    def drawing(self, fit: Fit) -> Drawing | None:
        """Give what it contributes to figures."""
        return None

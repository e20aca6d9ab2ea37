"""What the package asks of each part of a model.

The framework calls each method on every part in turn. Each default means "nothing to contribute".
"""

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
    from pymc_lrgs.graph.statements import Statement
    from pymc_lrgs.graph.symbols import Symbols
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
    # Dimensions that its stored arrays refer to by integer index. A result that has been cut or
    # reordered along one of them is refused, since the indices would be wrong.
    positional_dims: ClassVar[tuple[str, ...]] = ()

    def of_points(self, index: np.ndarray) -> Self:
        """Give the part as it applies to these points of the table."""
        return self

    def covariates_needing_population(self, table: Table) -> list[int]:
        """List covariates whose population must be modelled even if they are measured exactly.

        Ordinarily the population of an exact covariate has no effect on the fitted relation.
        """
        return []

    def objections(self, table: Table, measured: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Check (n, d) measurements that the user has put in place of the table's.

        Give pairs of a mask of unacceptable points and the reason. The caller raises an error if a
        mask has any point in it.
        """
        return []

    def features(self, spec: Spec) -> Features:
        """Name its properties, such as "a curve", that cannot be combined with some others.

        Each maps to a bool, or to a mask of the variables or values that it applies to.
        `Spec.validate` checks them against the table of refusals.
        """
        return {}

    def check(self, spec: Spec) -> None:
        """Raise an error if the table cannot support this part, or warn if it barely can."""

    def warnings(self, spec: Spec) -> list[str]:
        """Give a message for each sign that the table was misread, such as variances for errors.

        ``model`` issues each message as a warning.
        """
        return []

    def trial(self, spec: Spec) -> TrialPart | None:
        """Give its contribution to the trial fits, which measure how much a misreading matters."""
        return None

    def add_to(self, builder: Builder) -> None:
        """Add its variables to a PyMC model."""

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        """Give its lines of the likelihood in the printed model."""
        return []

    def density(self, spec: Spec) -> Density | None:
        """Give what it contributes to the likelihood and to simulated measurements."""
        return None

    @property
    def kernels_read_population(self) -> bool:
        """Whether its updates use the population's components, even if every covariate is exact."""
        return False

    def kernels(self, state: ChainState) -> list[Updates]:
        """Give its updates in the Gibbs sampler's sweep."""
        return []

    def encode(self, table: Table) -> Encoded:
        """Give the arrays and settings that a result must store to restore this part."""
        return Encoded()

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        """Name the dimensions of an array from `encode`, or give None if it is not this part's.

        ``by_point`` says whether the array has an axis of points, since some may come either way.
        """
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

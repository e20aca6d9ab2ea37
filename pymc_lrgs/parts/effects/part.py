"""The effects that points have in common, as a part of the model.

A grouping divides the points into groups, whose intercepts, slopes, scatters or true x may
differ. Mode k of a shared error has known (n, d) arrays shift_k and share_k, which are its additive
and fractional errors. Its amplitude a_k is a standard normal times a *size*, which is 1 or a fitted
parameter. Before a point's own error is added, the true value t becomes

    (t + sum of a_k shift_k) exp(sum of a_k share_k).

A method with no docstring only passes the work to the file of that name in this folder: ``density``
to density.py, ``report`` to report.py, and so on.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.part import Part
from pymc_lrgs.parts.effects.checks import EffectsChecks
from pymc_lrgs.parts.effects.density import EffectsDensity
from pymc_lrgs.parts.effects.drawing import EffectsDrawing
from pymc_lrgs.parts.effects.features import group_features, shared_features
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.kernels.assembly import effects_updates
from pymc_lrgs.parts.effects.parameters import EFFECT_PARAMETERS
from pymc_lrgs.parts.effects.pilot import without_offsets
from pymc_lrgs.parts.effects.reading_groups import check_free_groups
from pymc_lrgs.parts.effects.report import EffectsReport
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.effects.statements import effects_statements
from pymc_lrgs.parts.effects.stored import (
    EFFECT_DIMS,
    POSITIONAL_DIMS,
    decode_groupings,
    decode_shared,
    encode_covariate_modes,
    encode_groupings,
    encode_shared,
)
from pymc_lrgs.parts.effects.trial import EffectsTrial
from pymc_lrgs.parts.effects.variables import add_effects_variables
from pymc_lrgs.parts.effects.warnings import warnings_of
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Effects(Part):
    """Groups and shared errors. Given their effects, the points are independent."""

    parameters = EFFECT_PARAMETERS
    positional_dims = POSITIONAL_DIMS

    groupings: tuple[Grouping, ...] = ()  # that of ``groups=``, and then those of shared errors
    shared: SharedBasis | None = None  # the modes of all the shared errors
    # The priors of the shared errors' fitted sizes. They are not saved, so `decode` gives none.
    size_priors: tuple[Any, ...] = ()

    @property
    def groups(self) -> Grouping | None:
        """The grouping that ``groups=`` gave, if any. It is the only one that has a name."""
        return next((grouping for grouping in self.groupings if grouping.name is not None), None)

    @property
    def once(self) -> tuple[int, ...]:
        """The covariates that are measured once for each group."""
        return self.groups.once if self.groups else ()

    @property
    def plain_means(self) -> set[str]:
        """Which of "intercept", "slope" and "scatter" are free (unpooled) in each group.

        The model's variable of that name is then only the unweighted mean of the groups' values.
        """
        groups = self.groups
        if groups is None or groups.pooled:
            return set()
        varies = {
            "intercept": groups.intercept_varies,
            "slope": bool(groups.slopes),
            "scatter": bool(groups.scatters),
        }
        return {name for name in varies if varies[name]}

    @property
    def covariates_with_means(self) -> list[int]:
        """The covariates of which each group has a mean of its own."""
        return sorted({j for grouping in self.groupings for j in grouping.means})

    @property
    def covariates_with_widths(self) -> tuple[int, ...]:
        """The covariates of which each group has a width. Only the first grouping has any."""
        return self.groupings[0].widths if self.groupings else ()

    @property
    def regressors(self) -> tuple[int, ...]:
        """The exact covariates on which the `covariates_with_widths` have slopes in each group."""
        return self.groupings[0].regressors if self.groupings else ()

    def covariates_needing_population(self, table: Table) -> list[int]:
        """List the covariates that a shared error moves, or of which groups have their own means.

        Their population bears on the fit even if they have no errors of their own.
        """
        moved = np.flatnonzero(self.moved(table)[:, : table.p].any(axis=0)).tolist()
        return sorted({*moved, *self.covariates_with_means})

    def moved(self, table: Table) -> np.ndarray:
        """Mark the (n, d) measurements that a shared error moves."""
        return np.zeros(table.values.shape, bool) if self.shared is None else self.shared.moved

    def added_variance(self, table: Table) -> np.ndarray:
        """Give the (n, d) variances that shared errors add, with each fitted size at 1.

        That is taken as the sum over the modes of shift^2 + (share * measured value)^2, which is of
        first order in the shares.
        """
        if self.shared is None:
            return np.zeros(table.values.shape)
        variance = self.shared.squared_shifts
        if self.shared.shares is None:
            return variance
        return variance + ((self.shared.shares * table.values) ** 2).sum(axis=0)

    def measured_once(self, spec: Spec) -> Spec:
        """Give the model of the covariates that are measured once, with a point for each group."""
        assert self.groups is not None
        table = spec.table.columns(self.once).of_points(self.groups.first_points)
        return spec.of_table(table, spec.relation.of_variables(self.once))

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """Average (n, k) values over each group, leaving out NaN. A group with none gets NaN."""
        assert self.groups is not None
        return self.groups.mean_of(values)

    def variance_of_average(self, variances: np.ndarray) -> np.ndarray:
        """Give the error variances of the `averaged` variables, from the points' (n, d) ones."""
        assert self.groups is not None
        n_measurements = np.tile(self.groups.sizes.clip(1)[:, None], variances.shape[1])
        n_measurements[:, list(self.once)] = 1
        return self.averaged(variances) / n_measurements

    def without_offsets(self, spec: Spec) -> Spec:
        """Take rough estimates of the groups' offsets out of the responses, for a pilot fit."""
        return without_offsets(spec)

    def none(self) -> "Effects":
        """Give the part for a model with no groups and no shared errors."""
        return Effects()

    def of_points(self, index: np.ndarray) -> Self:
        """Give the effects on just these points of the table."""
        return replace(
            self,
            groupings=tuple(grouping.of_points(index) for grouping in self.groupings),
            shared=self.shared and self.shared.subset(index, np.s_[:]),
        )

    def of_covariates(self, table: Table) -> Self:
        """Give the effects for a model of the covariates alone, with no shifts of responses."""
        return replace(self, shared=self.shared and self.shared.subset(np.s_[:], np.s_[: table.p]))

    def of_variables(self, kept: list[int]) -> "Effects":
        """Keep the shared errors of these variables, and no groups."""
        return Effects(shared=self.shared and self.shared.subset(np.s_[:], np.array(kept)))

    def add_to(self, builder: Builder) -> None:
        add_effects_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return effects_statements(spec, symbols)

    def trial(self, spec: Spec) -> EffectsTrial:
        return EffectsTrial(spec)

    def kernels(self, state: ChainState) -> list[Updates]:
        return effects_updates(state)

    def features(self, spec: Spec) -> Features:
        """Name what the effects bring to the model, for the table of refusals."""
        return group_features(self, spec.table) | shared_features(self, spec.table)

    def check(self, spec: Spec) -> None:
        """Raise an error if the groups are free, and the table cannot determine their values."""
        if self.groups and not self.groups.pooled:
            check_free_groups(self.groups, spec.table)

    def warnings(self, spec: Spec) -> list[str]:
        return warnings_of(spec)

    def density(self, spec: Spec) -> EffectsDensity:
        return EffectsDensity(spec)

    def encode(self, table: Table) -> Encoded:
        """Give the arrays and labels that a result must keep for `decode`."""
        encoded = Encoded()
        if self.groupings:
            encode_groupings(encoded, self.groupings)
        if self.shared:
            encode_shared(encoded, self.shared, self.groupings)
            if self.shared.covariate_modes:
                encode_covariate_modes(encoded, self.shared.covariate_modes, table)
        if self.once:  # label the other covariates, which are measured anew at each point
            names = [name for j, name in enumerate(table.covariates) if j not in self.once]
            encoded.dimensions |= {"row_covariate": names, "row_covariate_bis": names}
        return encoded

    @classmethod
    def decode(cls, stored: Stored) -> Self:
        """Restore the effects from a saved result."""
        groupings = decode_groupings(stored)
        return cls(groupings, decode_shared(stored, groupings))

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        """Give the dimensions of the stored array of this name, or None if it is another part's."""
        return EFFECT_DIMS.get(name)

    def report(self, fit: Fit) -> EffectsReport:
        return EffectsReport(fit)

    def checks(self, fit: Fit) -> EffectsChecks:
        return EffectsChecks(fit)

    def drawing(self, fit: Fit) -> EffectsDrawing:
        return EffectsDrawing(fit)

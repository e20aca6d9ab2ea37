"""Add the coefficients of a ``Polynomial``."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.likelihood.pilot import fit_terms
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation
from pymc_lrgs.parts.relations.variables.curve import CurveBuilder
from pymc_lrgs.priors import NORMAL_WIDTH


class PolynomialBuilder(CurveBuilder):
    relation: PolynomialRelation

    def prepare(self) -> None:
        self.degree = self.pilot_degree = self.description.degree
        super().prepare()

    def add_mean(self, build: Builder, start: Start) -> tuple[Start, tuple[str, ...]]:
        self.relation = self.completed()
        pilot = fit_terms(self.core, self.scaling, self.relation.terms)
        start = self.add_coefficients(build, start, pilot.coefficients, pilot.variance)
        self.add_power_coefficients(build)
        return start, ("curve_coefficients",)

    def add_coefficients(
        self, build: Builder, start: Start, coefficients: np.ndarray, variance: np.ndarray
    ) -> Start:
        """Add the coefficients, starting at a pilot fit. Give the start with that fit's scatter."""
        core, scaling, (m, size) = self.core, self.scaling, coefficients.shape
        x = np.where(
            core.table.missing[:, : core.table.p],
            scaling.x_center,
            core.table.values[:, : core.table.p],
        )
        design = np.column_stack([np.ones(core.table.n), *self.relation.terms(x)]) / np.sqrt(
            core.table.n
        )
        if core.table.n < design.shape[1] or np.linalg.cond(design) > 1e7:
            raise ValueError(
                "relation: the covariates cannot tell so many terms apart. Lower the degree."
            )
        # The default prior is N(0, NORMAL_WIDTH^2) on terms made orthonormal over the points.
        factor = np.eye(size)  # a broken line's hinge is not in the design
        factor[: design.shape[1], : design.shape[1]] = np.linalg.qr(design, mode="r")
        # A given x_scale keeps the prior free of the data. The other presets are flat.
        assumed = factor if self.priors.x_scale is None else np.eye(size)
        precision = (self.priors._preset == "default") * assumed.T @ assumed / NORMAL_WIDTH**2
        for dim in ("term", "term_bis"):
            build.dimension(dim, self.relation.term_names(core.table.covariates))
        build.record("prior_curve_precision", precision, ("term", "term_bis"))
        options = {"step": np.sqrt(variance.clip(1e-6))[:, None], "mixing": np.linalg.inv(factor).T}
        prior = {"mean": np.zeros(m * size), "precision": np.kron(np.eye(m), precision)}
        build.parameter(Gaussian, "curve_coefficients", coefficients, options, **prior)
        return replace(start, scatter_cov=np.diag((variance + 1e-12) * scaling.y_scale**2))

    def add_power_coefficients(self, build: Builder) -> None:
        """Add the coefficients of the powers of x, which are what users read."""
        named = self.relation.coefficients(build.variables, np.zeros(self.spec.table.p))
        self.derived_names = tuple(named)
        for name, value in named.items():
            build.derived(name, value)


def add_polynomial_variables(builder: Builder) -> None:
    pass

"""The description of a simulated survey, and of the catalogue that it publishes."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Survey:
    """What is true of one table. The defaults are a line through a skewed, noisy covariate."""

    # The objects
    two_covariates: bool = False
    exact_covariate: bool = False  # a second one
    two_responses: bool = False
    three_responses: bool = False
    categories: bool = False
    pooled_groups: bool = False
    free_groups: bool = False
    measured_once: bool = False
    tree: bool = False  # they are species, and both x and y were inherited along a tree
    # What else the true x depend on
    x_follows_groups: bool = False  # in mean and width: by host, by survey and by category
    x_follows_errors: bool = False  # faint objects have larger errors
    # Their relation
    log: bool = False
    parabola: bool = False
    broken_line: bool = False
    scatter_trend: bool = False
    outliers: bool = False
    two_sequences: bool = False
    # The noise, and how it is quoted
    x_scatter: bool = False
    shared: bool = False
    exact_x: bool = False
    two_sided: bool = False
    proportional: bool = False
    x_counts: bool = False
    y_counts: bool = False
    samples: bool = False
    correlated: bool = False
    error_scale: bool = False
    # What gets into the table
    gaps: bool = False
    y_limits: bool = False
    x_limits: bool = False
    y_cut: bool = False
    x_cut: bool = False
    # What the analyst chooses
    process: bool = False
    fixed_slope: bool = False

    @property
    def responses(self) -> tuple[str, ...]:
        count = 3 if self.three_responses else 2 if self.two_responses else 1
        return ("y", "y2", "y3")[:count]

    @property
    def grouped(self) -> bool:
        return self.pooled_groups or self.free_groups or self.measured_once

    @property
    def slopes_vary(self) -> bool:
        return (self.pooled_groups or self.free_groups) and not self.fixed_slope

    @property
    def curved(self) -> bool:
        return self.parabola or self.broken_line or self.scatter_trend

    @property
    def has_fluxes(self) -> bool:
        """Whether the noise is of a kind that only a positive value can have."""
        return self.two_sided or self.proportional or self.x_counts or self.y_counts

    @property
    def shared_is_factor(self) -> bool:
        """Whether the calibration multiplies the values, as it does for any kind of flux."""
        return self.log or self.has_fluxes

    def noise_of(self, name: str) -> str:
        """Name the kind of noise in a column. Where two kinds meet, x takes one and y the other."""
        if name == "x":
            kinds = {
                "exact": self.exact_x,
                "photons": self.x_counts,
                "draws": self.samples,
                "dex": self.two_sided,
                "percent": self.proportional,
            }
        elif name == "y":
            kinds = {
                "photons": self.y_counts,
                "draws": self.samples and (self.exact_x or self.x_counts or self.correlated),
                "counts": self.proportional,
                "dex": self.two_sided,
            }
        else:
            kinds = {"exact": name == "x2" and self.exact_covariate}
        return next((kind for kind, applies in kinds.items() if applies), "plain")


@dataclass(frozen=True)
class Catalogue:
    """A published table, and the truth behind it.

    Beside a measured column such as "x" may stand "x_err", or "x_minus" and "x_plus"; "x_draws"
    with "x_log_prior"; "x_exposure" with "x_background"; and "x_is_limit". "type", "host" and
    "survey" are labels, and "clades" has a column of labels for each level of a tree.
    """

    table: dict[str, np.ndarray]
    cuts: dict[str, float]  # by column, the value that it had to exceed
    truth: dict[str, float]  # under labels such as "slope[y, x]"

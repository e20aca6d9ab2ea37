"""Read the values together with their errors, and make the `Table` of them.

*Stated* means as the user passed it to ``model``. A *form* is one variable's distribution of
errors, such as normal or two-sided.

There are two steps, because other arguments, such as a fixed ``error_scale``, change the errors.
`read_stated_table` reads the table in table units. Once those other arguments have been read,
`StatedTable.in_fit_units` applies them and converts to fit units.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.annotations import annotated
from pymc_lrgs.inputs.categories import check_categories, expanded
from pymc_lrgs.inputs.columns import StatedColumns, read_limits, read_x_and_y
from pymc_lrgs.inputs.covariances import combine_errors, read_cov, read_precision
from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.messages import positions, refuse_rows
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.counts import check_counts
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.forms.poisson import PoissonCounts
from pymc_lrgs.parts.errors.forms.scaled_normal import ScaledNormal
from pymc_lrgs.parts.errors.priors import ErrorPriors
from pymc_lrgs.parts.errors.reading import (
    read_covariate_forms,
    read_forms,
    refuse_conflicts,
    units_of_true_values,
)
from pymc_lrgs.parts.errors.sampled_columns import SampledColumns
from pymc_lrgs.parts.errors.sums.sampled import sampled_sums


@dataclass(frozen=True, eq=False)
class StatedErrors:
    """The arguments of ``model`` that give each point's errors, as the user passed them."""

    x_err: Any = None
    y_err: Any = None
    corr: Any = None
    xy_cov: Any = None
    cov: Any = None
    precision: Any = None
    samples: Any = None

    def __post_init__(self) -> None:
        refuse_conflicts(**{name: value for name, value in vars(self).items() if name != "samples"})
        if self.precision is not None and self.samples:
            raise ValueError("samples cannot be combined with precision. Use cov.")

    @property
    def is_matrix(self) -> bool:
        return self.cov is not None or self.precision is not None


@dataclass(frozen=True, eq=False)
class StatedTable:
    """A table in its own units, with what is needed to put it in those of the fit."""

    table: Table
    units: tuple[Any, ...]  # (d,): Astropy units, or None
    log: np.ndarray  # (d,): which variables are fitted as their logarithms
    forms: list[ErrorForm]  # (d,)
    samples: SampledColumns
    has_draws: np.ndarray  # (d,): which variables come as posterior draws at some point

    @property
    def is_normal(self) -> np.ndarray:
        """Which (d,) variables have normal errors in the table's units."""
        return np.array([form.is_normal.all() for form in self.forms]) & ~self.has_draws

    def in_fit_units(self, priors: ErrorPriors, further_variance: np.ndarray) -> Table:
        """Finish the table: scale the errors, add to them, and take any logarithms.

        With F the diagonal of fixed ``error_scale`` factors, each point's covariance M becomes

            F M F + diag(further_variance).

        ``further_variance`` (n, d) is what the effects add to the points' independent errors, in
        table units. ``priors.parameters`` names the errors' parameters that are fitted.
        """
        cov = self.table.cov * outer(priors.fixed_scale)
        cov = cov + further_variance[..., None] * np.eye(len(self.units))
        table = replace(self.table, cov=cov)

        # A normal error may have come from ``cov``, or have just changed, so its form is made anew.
        forms = list(self.forms)
        # Under log=, a fitted error_scale changes the likelihood's shape: that is ScaledNormal.
        for j in np.flatnonzero(self.is_normal):
            is_fitted = priors.scaled[j] and "error_scale" in priors.parameters
            form = ScaledNormal if is_fitted and self.log[j] else NormalError
            forms[j] = form(table.error_sd[:, j], table.error_sd[:, j])

        samples = None
        if self.has_draws.any():
            samples = sampled_sums(self.samples.checked_draws(table, self.log), self.log)
        return with_error_forms(
            table,
            forms,
            self.log,
            x_scatter=priors.typical_x_scatter(table, self.log),
            x_scatter_is_parameter="x_scatter" in priors.parameters,
            samples=samples,
        )


def _read_log(log: Any, table: Table) -> np.ndarray:
    """Mark the (d,) variables that ``log`` names. True stands for all but the categories."""
    if log is None or isinstance(log, bool | np.bool_):
        # The keys of ``references`` are the names of the 0/1 columns that categories became.
        is_category = np.isin(table.names, list(table.metadata.references))
        return ~is_category if log else np.zeros(len(table.names), bool)
    return table.marking(positions(log, table, "log"))


def read_stated_table(reader: Reader, columns: StatedColumns, errors: StatedErrors) -> StatedTable:
    """Read the values, limits and errors, in table units.

    The covariances come from ``cov``, from ``precision``, or else from the forms' rough standard
    deviations and any correlations. A value that has posterior draws is their median.
    """
    samples = SampledColumns(reader, errors.samples)
    x, y = read_x_and_y(reader, columns)
    p = len(x.names)
    names = tuple(map(str, x.names + y.names))
    units = x.units + y.units
    one_is_exact = (errors.x_err is None or errors.y_err is None) and not errors.samples
    if errors.corr is not None and len(names) == 2 and p == 1 and one_is_exact:
        raise ValueError("corr: an exact value has no correlation. Give both x_err and y_err.")

    has_draws = samples.fill(x, y)  # (n, d)
    values = np.hstack([x.array, y.array])
    limits = read_limits(reader, columns, x, y)
    check_categories(x, limits)
    # The readers of errors take this (n, d) array, to know which errors may be left blank. It is
    # 1 where a value needs an error, 0 where it is a limit or has draws, and NaN for a gap.
    status = np.where(np.isnan(values), np.nan, (limits == 0) & ~has_draws)
    forms = read_covariate_forms(reader, errors.x_err, x, status[:, :p])
    forms += read_forms(reader, errors.y_err, "y_err", y, status[:, p:])
    counted = [j for j, form in enumerate(forms) if isinstance(form, PoissonCounts)]
    for j in counted:
        values[:, j] = np.where(status[:, j] == 1, values[:, j].round(), values[:, j])

    variables = Numbers(values, names, units)
    if errors.cov is not None:
        cov = read_cov(reader, errors.cov, variables, status)
    elif errors.precision is not None:
        # A precision of zero says that nothing is known of a value, which is then missing.
        cov, unknown = read_precision(reader, errors.precision, variables, status)
        refuse_rows(unknown & (limits != 0), "precision", "zero for a limit", "Use cov instead.")
        values[unknown] = np.nan
    else:
        sd = np.column_stack([form.rough_sd for form in forms])
        cov = combine_errors(reader, sd, errors.corr, errors.xy_cov, names, units, status)
    # The keys of ``x.levels`` are the indices of the columns that hold categories.
    refuse_rows(cov[:, list(x.levels)] != 0, "cov", "a category has an error", "Make it 0.")

    table = Table(values, cov, limits, names[:p], names[p:])
    for j in counted:
        check_counts(table, j)
    correlation = errors.corr if errors.xy_cov is None else errors.xy_cov
    table, forms = samples.with_error_bars(table, forms, has_draws, correlation)
    # Columns of categories become columns of 0 and 1. ``source`` maps new columns to the old ones.
    table, source = expanded(table, x)
    units = units_of_true_values(reader, errors.x_err, "x_err", x)
    units += units_of_true_values(reader, errors.y_err, "y_err", y)
    units = tuple(units[j] for j in source)
    table = annotated(table, units, columns.labels, reader.objects)
    return StatedTable(
        table=table,
        units=units,
        log=_read_log(columns.log, table),
        forms=[forms[j] for j in source],
        samples=samples,
        has_draws=has_draws[:, source].any(axis=0),
    )

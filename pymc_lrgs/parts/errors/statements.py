"""The errors' lines in the printed model, which give the measurements about the true values.

One line serves if all errors are normal in fit units, and as they were stated. Otherwise each
variable has a line, in which ``error`` is its stated error.
"""

import numpy as np

from pymc_lrgs.graph.statements import Statement, distributed, number
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.forms import PoissonCounts, ProportionalError
from pymc_lrgs.spec import Spec


def _unseen(table: Table, variables: list[int]) -> list[str]:
    """Count the limits and the gaps among these variables."""
    counts = {
        "upper limits": (table.limits[:, variables] > 0).sum(),
        "lower limits": (table.limits[:, variables] < 0).sum(),
        "missing": table.missing[:, variables].sum(),
    }
    return [f"{kind}: {count}" for kind, count in counts.items() if count]


def _true_value(spec: Spec, symbols: Symbols, j: int) -> str:
    """Write what variable j's measurement would be without its own error, in the table's units."""
    table = spec.table
    name = table.names[j]
    is_covariate = j < table.p
    value = f"{symbols['x_true' if is_covariate else 'y_true']}[{name}]"
    priors = spec.errors.priors
    if is_covariate and priors is not None and priors.scattered[j]:
        is_fitted = "x_scatter" in spec.errors.fitted
        sigma = f"{symbols['x_scatter']}[{name}]" if is_fitted else number(priors.x_scatter[j])
        value += f" + Normal(0, {sigma})"
    value += symbols.term("shift of the true values", "")
    if not table.log[j]:
        return value
    return f"10^({value})" if " + " in value else f"10^{value}"


def _mean_count(form: PoissonCounts, name: str, rate: str) -> str:
    """Write exposure * rate + background. Each is a number if all points share it."""

    def written(values: np.ndarray, word: str) -> str:
        return f"{word}[{name}]" if np.ptp(values) else number(values[0])

    mean = rate
    if (form.exposure != 1).any():
        mean = f"{written(form.exposure, 'exposure')} * {mean}"
    if form.background.any():
        mean += f" + {written(form.background, 'background')}"
    return mean


def _of_variable(spec: Spec, symbols: Symbols, j: int) -> Statement:
    table = spec.table
    name = table.names[j]
    subject = f"{symbols['measured']}[{name}]"
    true = _true_value(spec, symbols, j)
    notes = _unseen(table, [j])
    if np.delete(table.stated_cov[:, j], j, axis=1).any():
        notes.append("correlated with other errors")

    raw = table.raw
    if raw is not None and raw.samples is not None and raw.samples.covered[:, j].any():
        return distributed(subject, "Samples", "; ".join(notes), true=true)
    if raw is not None and isinstance(form := raw.forms[j], PoissonCounts):
        return distributed(subject, "Poisson", "; ".join(notes), mu=_mean_count(form, name, true))
    if raw is not None and not raw.forms[j].is_normal.all():
        family = "Proportional" if isinstance(raw.forms[j], ProportionalError) else "TwoSided"
        return distributed(subject, family, "; ".join(notes), true=true)
    error = f"error[{name}]" if table.stated_cov[:, j, j].any() else "0"
    priors = spec.errors.priors
    if priors is not None and priors.scaled[j]:
        is_fitted = "error_scale" in spec.errors.fitted
        factor = f"{symbols['error_scale']}[{name}]" if is_fitted else number(priors.scale[j])
        error = f"{factor} * {error}"
    return distributed(subject, "Normal", "; ".join(notes), mu=true, sigma=error)


def errors_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State the measurements."""
    table = spec.table
    variables = list(range(len(table.names)))
    if table.raw is not None or spec.errors.fitted:
        return [_of_variable(spec, symbols, j) for j in variables]
    true = f"({symbols['x_true']}, {symbols['y_true']})" if table.p else symbols["y_true"]
    true += symbols.term("shift of the true values", "")
    note = "; ".join(
        [f"({', '.join(table.names)}) at {table.n} points", *_unseen(table, variables)]
    )
    return [distributed(symbols["measured"], "MvNormal", note, mu=true, cov=symbols["error_cov"])]

"""The relation's line in the printed model, which defines the mean of the true responses.

Another part may have put a term of its own in the place of ``intercept`` or ``slope``. That is then
the whole coefficient, and not its difference from the relation's.
"""

from pymc_lrgs.graph.statements import Statement, equal, minus, number
from pymc_lrgs.graph.symbols import Symbols, function_of
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.parts.relations.interactions import product_labels
from pymc_lrgs.spec import Spec


def _powers(symbols: Symbols, names: tuple[str, ...]) -> list[str]:
    """Write the terms of these coefficients of x^0, x^1, ..., for those that the model has."""
    x = symbols["x_true"]
    factors = ["", f" @ {x}", *(f" @ {x}^{power}" for power in range(2, len(names)))]
    return [
        symbols.term(name) + factor
        for name, factor in zip(names, factors, strict=True)
        if name in symbols or name in symbols.terms
    ]


def _standard_units(spec: Spec, symbols: Symbols) -> str:
    """Say in which units a built-in curve is sampled, and has its prior."""
    scaling = spec.scaling
    standard = [
        f"({minus(name, center, scale)}) / {number(scale)}"
        for name, center, scale in zip(spec.table.names, scaling.center, scaling.scale, strict=True)
    ]
    return f"{symbols['curve_coefficients']} is for {', '.join(standard)}"


def polynomial_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State a straight line or a polynomial."""
    terms = _powers(symbols, ("intercept", *POWER_NAMES))
    x = symbols["x_true"]
    for t, (i, j) in enumerate(spec.relation.products):
        coefficient = symbols["interaction"]
        if len(spec.relation.products) > 1:
            coefficient += f"[{product_labels(spec.relation.products, spec.table.covariates)[t]}]"
        terms.append(f"{coefficient} * {x}[{spec.table.names[i]}] * {x}[{spec.table.names[j]}]")
    note = "" if spec.relation.linear else _standard_units(spec, symbols)
    return [equal(symbols["y_mean"], " + ".join(terms) or "0", note)]


def broken_line_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State a broken line. Its intercept is its value at x = 0, on either side of the break."""
    covariate = spec.table.covariates[0]
    slope = symbols["slope"] if spec.table.p == 1 else f"{symbols['slope']}[{covariate}]"
    x = symbols["x_true"] if spec.table.p == 1 else f"{symbols['x_true']}[{covariate}]"
    at = symbols["break_point"]
    bend = f"({symbols['slope_above']} - {slope}) * {symbols['past_break']}"
    terms = [*_powers(symbols, ("intercept", "slope")), bend]
    return [
        equal(symbols["past_break"], f"max({x} - {at}, 0) - max(-{at}, 0)"),
        equal(symbols["y_mean"], " + ".join(terms), _standard_units(spec, symbols)),
    ]


def function_statements(symbols: Symbols) -> list[Statement]:
    """State a curve of the user's, as a function of x and of the variables that it reads."""
    inputs = [value for role, value in symbols.variables.items() if role.startswith("curve_input")]
    names = [value.name or "<data>" for value in inputs]
    terms = [function_of([symbols["x_true"], *names]), *_powers(symbols, ("intercept", "slope"))]
    return [equal(symbols["y_mean"], " + ".join(terms))]

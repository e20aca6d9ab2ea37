"""The lines of groups and shared errors in the printed model.

The model samples whitened effects. These lines give the distributions that those imply for each
group's own values (group_effects.py). The other parts' equations take those values in place of the
common ones, as `set_printed_terms` says.
"""

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.statements import Statement, distributed, equal, number, numbers
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.parts.effects.covariate_modes import CovariateModes
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE, NORMAL_WIDTH
from pymc_lrgs.spec import Spec


def set_printed_terms(builder: Builder) -> None:
    """Say what the effects put in the place of terms in the other parts' equations."""
    effects = builder.spec.effects
    prefix = builder.prefix
    terms = builder.printed_terms
    for name in ("intercept", "slope", "scatter"):
        if f"group_{name}" in builder.variables:
            terms[name] = f"{prefix}group_{name}[group]"
    if effects.covariates_with_means:
        terms["draw from the population"] = f"{prefix}x_true - {prefix}group_mean[group]"
    if effects.shared is not None and effects.shared.covariate_modes:
        drawn = terms.get("draw from the population", f"{prefix}x_true")
        terms["draw from the population"] = f"{drawn} - {prefix}shared_x"
    if effects.shared is not None:
        terms["shift of the true values"] = f" + {prefix}shared_shift"


def _of_pooled(spec: Spec, groups: Grouping, symbols: Symbols) -> list[Statement]:
    statements = []
    for name in ("intercept", "slope"):
        if f"group_{name}" in symbols:
            mu = symbols.get(name, "0")
            sigma = symbols[f"{name}_spread"]
            statements.append(distributed(symbols[f"group_{name}"], "Normal", mu=mu, sigma=sigma))
    if statements:
        scaling = spec.scaling
        units = np.column_stack([scaling.y_scale, scaling.slope_scale])
        in_units = numbers([units[term] for term in groups.coefficients])
        center = numbers(scaling.x_center, scaling.x_scale)
        note = f"{symbols['group_cov']} is at x = {center}, in units of {in_units}"
        statements[0] = statements[0]._replace(note=note)
        if len(groups.coefficients) > 1:
            # Each line gives a marginal distribution, and would otherwise read as independent.
            joint = f"a group's coefficients are correlated, through {symbols['group_cov']}"
            both = "; ".join(filter(None, [statements[-1].note, joint]))
            statements[-1] = statements[-1]._replace(note=both)
    if groups.scatters:
        sigma = symbols["scatter_spread"]
        mu = f"log({symbols['scatter']}) - {sigma}^2 / 2"
        statements.append(distributed(symbols["group_scatter"], "LogNormal", mu=mu, sigma=sigma))
    return statements


def _of_free(spec: Spec, groups: Grouping, symbols: Symbols) -> list[Statement]:
    scaling = spec.scaling
    statements = []
    if groups.intercept_varies:
        mu = numbers(scaling.y_center, scaling.y_scale)
        if spec.table.p:
            slope = symbols["group_slope" if groups.slopes else "slope"]
            mu += f" - {slope} @ {numbers(scaling.x_center, scaling.x_scale)}"
        sigma = numbers(NORMAL_WIDTH * scaling.y_scale)
        statements.append(distributed(symbols["group_intercept"], "Normal", mu=mu, sigma=sigma))
    if groups.slopes:
        sigma = numbers(NORMAL_WIDTH * scaling.slope_scale[:, groups.slopes])
        note = "on " + ", ".join(spec.table.covariates[j] for j in groups.slopes)
        statements.append(distributed(symbols["group_slope"], "Normal", note, mu="0", sigma=sigma))
    if groups.scatters:
        arguments = {"nu": number(HALF_T_DOF), "sigma": numbers(HALF_T_SCALE * scaling.y_scale)}
        statements.append(distributed(symbols["group_scatter"], "HalfStudentT", **arguments))
    return statements


def _of_covariates(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State the groups' means of x, and the covariates that have one true value in each group."""
    effects = spec.effects
    scaling = spec.scaling
    names = spec.table.covariates
    cov = symbols["group_mean_cov"]
    statements = []
    with_means = effects.covariates_with_means
    groups = effects.groups
    trend = ""
    if groups and groups.mean_slopes:
        predictors = ", ".join(names[k] for k in groups.predictors)
        trend = f"; plus {symbols['group_mean_slope']} times the group's mean of {predictors}"
    if with_means:
        listed = ", ".join(names[j] for j in with_means)
        note = f"of {listed}, in units of {numbers(scaling.x_scale[with_means])}{trend}"
        statements.append(distributed(symbols["group_mean"], "MvNormal", note, mu="0", cov=cov))
    if effects.once:
        once = list(effects.once)
        subject = f"{symbols['x_true']}[{', '.join(names[j] for j in once)}]"
        center = numbers(scaling.x_center[once], scaling.x_scale[once])
        note = f"one for each group, less {center} and in units of {numbers(scaling.x_scale[once])}"
        mu = symbols["group_once_mean"]
        statements.append(distributed(subject, "MvNormal", note + trend, mu=mu, cov=cov))
    listed = ", ".join(names[j] for j in effects.covariates_with_widths)
    if effects.covariates_with_widths:
        note = f"it multiplies the standard deviation of {listed} in each component"
        cov = symbols["group_width_cov"]
        subject = f"log({symbols['group_width']})"
        statements.append(distributed(subject, "MvNormal", note, mu=f"-diag({cov})", cov=cov))
    if effects.regressors:
        regressors = ", ".join(names[k] for k in effects.regressors)
        note = f"added to the slopes of {listed} on {regressors} within a group, in standard units"
        sigma = symbols["group_x_slope_spread"]
        statements.append(
            distributed(symbols["group_x_slope"], "Normal", note, mu="0", sigma=sigma)
        )
    return statements


def _of_shared_errors(spec: Spec, symbols: Symbols) -> Statement:
    shared = spec.effects.shared
    assert shared is not None
    factors = [symbols[name] for name in ("shared_error", "shared_size") if name in symbols]
    note = f"modes: {len(shared.labels)}"
    if shared.shares is not None:
        note += "; a relative one multiplies by exp(its term) instead"
    return equal(symbols["shared_shift"], f"sum({' * '.join(factors)} * mode)", note)


def _of_covariate_modes(spec: Spec, modes: CovariateModes, symbols: Symbols) -> Statement:
    names = ", ".join(spec.table.covariates[j] for j in modes.covariates)
    units = numbers(spec.scaling.x_scale[modes.covariates])
    amplitudes = f"cholesky({symbols['shared_x_cov']}) @ {symbols['shared_x_effect']}"
    note = f"of {names}, in units of {units}; the modes of cov, centred and scaled"
    return equal(symbols["shared_x"], f"sum({amplitudes} * mode)", note)


def effects_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State what differs between groups, and what shared errors add."""
    groups = spec.effects.groups
    statements = []
    if groups is not None:
        of_groups = _of_pooled if groups.pooled else _of_free
        statements += of_groups(spec, groups, symbols)
    statements += _of_covariates(spec, symbols)
    if spec.effects.shared is not None:
        statements.append(_of_shared_errors(spec, symbols))
        if modes := spec.effects.shared.covariate_modes:
            statements.append(_of_covariate_modes(spec, modes, symbols))
    return statements

"""What a failed check saw, and the change to the fitted model that would mend it."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_lrgs.arguments import AS_BEFORE, Call
from pymc_lrgs.checks import findings as checks
from pymc_lrgs.checks.changes import Changes, rounded
from pymc_lrgs.checks.explanations import bends
from pymc_lrgs.checks.findings import Finding
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals.chi_square import chi_square, too_small_overall
from pymc_lrgs.fitted.residuals.scores import Residuals
from pymc_lrgs.parts.effects.amplitude_checks import amplitudes_of
from pymc_lrgs.parts.effects.group_values import misleading_widths
from pymc_lrgs.parts.effects.residual_checks import by_shared_mode, object_codes

_MOST_NAMED = 5
_FEWEST_TO_POOL = 5
_SLIGHT_FACTOR = 0.05  # in its logarithm


def _refit(change: str) -> str:
    keep = f", where {AS_BEFORE} stands for what you had" * (AS_BEFORE in change)
    return f"Refit with `{change}`{keep}."


def _residuals(found: Finding) -> Residuals:
    assert found.residuals is not None
    return found.residuals


def mswd_text(own: Residuals) -> str:
    """Give the reduced chi-square and the chance of a larger one, if there is any freedom left."""
    if (found := chi_square(own)) is None:
        return ""
    chance = f"p = {found.p_value:.2g}" if found.p_value > 1e-300 else "p < 1e-300"
    reduced = f"{found.reduced:.0f}" if found.reduced >= 100 else f"{found.reduced:.3g}"
    return f"MSWD {reduced}, {chance}"


def _free(changes: Changes, found: Finding, field: str) -> str:
    """Advise one change that frees this in every response in which the check failed."""
    gone: list[str | tuple[str, str]] = []
    for each in (found, *found.alike):
        y = _residuals(each).name
        slopes = [(y, label.removeprefix(f"{y} along ")) for label in each.failed]
        gone += slopes if field == "slope" else [y]
    if change := changes.freed(field, list(dict.fromkeys(gone))):
        return _refit(change)
    return f"Refit without fixing the {field} by pm.do or pm.observe."


def _scale_errors(changes: Changes, found: Finding) -> str:
    assert found.explanation is not None
    names, factor = found.explanation.scaled, found.explanation.error_factor
    if found.remains or abs(np.log(factor)) < _SLIGHT_FACTOR:
        return "No one factor mends them, so revise them at their source."
    if not names:
        return (
            "The data cannot tell those of x from those of y, and the slope depends on which are "
            "wrong. Find that out, and then give those a factor in Priors(error_scale=...)."
        )
    if change := changes.scaled_errors(names, factor):
        return _refit(change)
    return f"Refit with the errors of {' and '.join(names)} multiplied by {rounded(factor)}."


def _curve(changes: Changes, relation: Call, instead: str, further: str | None = None) -> str:
    """Advise a relation and any ``further`` change, or what to do if the model allows no curve."""
    if obstacle := changes.obstacle_to_curves:
        return (
            f"{relation} would describe it, but cannot be combined with {obstacle}. {instead}, or "
            "leave that out."
        )
    return _refit(", ".join(filter(None, [f"relation={relation}", further])))


def _overstated(changes: Changes, found: Finding) -> tuple[str, str]:
    own = _residuals(found)
    if not found.is_singled_out and "scatter" in own.fixed and own.intrinsic.any():
        seen = f"The residuals of {own.name} are too small for the errors and the fixed scatter."
        return seen, _free(changes, found, "scatter")
    overall = too_small_overall(own) < 0.02
    seen = f"The residuals of {own.name} are too small for the stated errors"
    seen += "." if overall else ", where those are largest."
    return seen, (
        "If the errors are overstated, the scatter is too low and any limit on it means nothing. "
        "Check that they are 1 sigma, and whether they hold a systematic part (shared=) or are "
        "correlated between x and y (corr=). If not, they need to shrink. "
        + _scale_errors(changes, found)
    )


def _understated(changes: Changes, found: Finding) -> tuple[str, str]:
    own, factor = _residuals(found), found.explanation.error_factor if found.explanation else 1.0
    seen = (
        f"The residuals of {own.name} are too large for the errors and the fixed scatter (reduced "
        f"chi-square or {mswd_text(own)}), so the intervals are too narrow."
    )
    if factor > 1:
        return seen, f"The excess grows with the errors. {_scale_errors(changes, found)}"
    return (
        seen,
        f"Either the scatter or the errors are larger. {_free(changes, found, 'scatter')}",
    )


def wider_break(changes: Changes) -> str:
    if "between" in changes.relation.fields:
        return _refit(f"relation={changes.relation.changed(between=None)}")
    return "If it lies at an end of its range, widen that with BrokenLine(between=...)."


def _curvature(changes: Changes, found: Finding) -> tuple[str, str]:
    own, fit = _residuals(found), changes.fit
    seen = f"The residuals bend: {', '.join(found.failed)}."
    selection = " Selection that the model was not told of also bends a relation."
    if found.failed[0].removeprefix(f"{own.name} along ") not in own.spec.table.covariates:
        return seen, "Add the product of those two as a covariate."
    if not fit.relation.built_in:
        return seen, "Give your function another term, or narrow the range." + selection
    broken, degree = "break_point" in fit.parameters, changes.degree
    if "between" in changes.relation.fields:
        return seen, f"The break may lie outside its range. {wider_break(changes)}"
    shapes = {
        shape: deviance
        for shape, (deviance, _) in bends(own).items()
        if (not broken if isinstance(shape, str) else shape > degree)
    }
    if not shapes:
        return seen, "Write the relation as a Curve, or narrow the range." + selection
    relation = changes.other_relation(min(shapes, key=shapes.__getitem__))
    return seen, _curve(changes, relation, "Narrow the range") + selection


def _changing_scatter(changes: Changes, found: Finding) -> tuple[str, str]:
    own, fit = _residuals(found), changes.fit
    seen = f"The size of the residuals changes: {', '.join(found.failed)}."
    if fit.bare_function:
        return seen, "Let the width in your function depend on x."
    if "scatter_trend" in fit.parameters:
        return seen, "One trend does not describe it. Fit parts of the range by themselves."
    effect = "The scatter is then an average, and the slope's error may be off. "
    relation = changes.relation.changed(scatter_trend="True")
    freed = changes.freed("scatter", [own.name]) if "scatter" in own.fixed else None
    return seen, effect + _curve(changes, relation, "Fit parts of the range by themselves", freed)


def _farthest(own: Residuals) -> str:
    """Name the points that lie farther out than any of so many should, or else the farthest."""
    z, objects = own.z.mean(axis=0), own.spec.table.metadata.objects
    order = np.argsort(-abs(z), kind="stable")
    count = max(int((abs(z) > -special.ndtri(0.25 / len(z))).sum()), 1)
    names = [f"row {own.rows[i]}" if objects is None else str(objects[i]) for i in order[:count]]
    listed = [
        f"{name} ({z[i]:+.1f} sigma)" for name, i in zip(names[:_MOST_NAMED], order, strict=False)
    ]
    return ", ".join(listed) + f" and {count - _MOST_NAMED} more" * (count > _MOST_NAMED)


def _heavy_tails(changes: Changes, found: Finding) -> tuple[str, str]:
    own, fit = _residuals(found), changes.fit
    seen = f"Too many residuals of {own.name} are large. The largest are {_farthest(own)}."
    look = "Look for blunders with plot_residuals."
    if fit.bare_function:
        return seen, f"{look} Or give your function a distribution with heavier tails."
    if "outlier_scale" in fit.parameters:
        return seen, f"{look} They are more than one wide component describes."
    return seen, f"{look} If there are none, allow for outliers. {_refit('outliers=True')}"


def _fixed_slope(changes: Changes, found: Finding) -> tuple[str, str]:
    along = ", ".join(found.failed)
    seen = f"The residuals have a trend that the fixed slope does not allow: {along}."
    return seen, _free(changes, found, "slope")


def _fixed_intercept(changes: Changes, found: Finding) -> tuple[str, str]:
    y = _residuals(found).name
    seen = f"The residuals of {y} have an offset that the fixed intercept does not allow."
    has_one = "intercept" in changes.fit.parameters
    return seen, _free(changes, found, "intercept") if has_one else _refit("intercept=True")


def _repeated_objects(changes: Changes, found: Finding) -> tuple[str, str]:
    own, spec, by = _residuals(found), changes.spec, changes.objects
    seen = (
        f"The rows of one object have like residuals in {own.name}. They count as independent, so "
        "the intervals are too narrow."
    )
    # A noisy value that is copied down an object's rows was measured only once.
    codes, x = object_codes(spec.table), np.nan_to_num(spec.table.values[:, : spec.table.p])
    assert codes is not None
    copied = (x == x[np.unique(codes, return_index=True)[1]][codes]).all(axis=0)
    once = [spec.table.names[j] for j in spec.table.uncertain_covariates if copied[j]]
    takes_groups = not (spec.effects.groups or changes.has_process or changes.fit.bare_function)
    if spec.selection or (once and not (takes_groups and changes.fit.relation.linear)):
        return seen, "Fit one row for each object."
    if takes_groups:
        return seen, _refit(
            f"groups=Groups({by}, measured_once={once})" if once else f"groups={by}"
        )
    in_dex = ", dex=True" * bool(spec.table.log[spec.table.names.index(own.name)])
    size = f"pm.HalfNormal.dist({rounded(2 * own.values.std())})"
    return seen, _refit(changes.with_shared(f"SharedError({own.name!r}, {size}, by={by}{in_dex})"))


def _as_groups(changes: Changes, column: str, options: str) -> str:
    """Advise that a column of categories be the groups, and no longer a covariate."""
    if x := changes.x_without(column):
        others = f" Take {column} out of any other argument that lists the covariates."
        return _refit(f"{x}, groups=Groups({column!r}, {options})") + others
    return (
        f"Take {column} out of x and x_err, and pass it as `by` in `groups=Groups(by, {options})`."
    )


def _let_vary(changes: Changes, found: Finding, kind: str) -> str:
    spec = changes.spec
    if names := misleading_widths(spec, kind, spec.table.responses.index(_residuals(found).name)):
        return (
            f"That may be only because {' and '.join(names)} is spread more widely in some groups "
            f"than in others, which the model does not allow. To compare the {kind}s, fit each "
            "group's rows in a model of its own."
        )
    return _refit(changes.groups(kind))


def _differing_slopes(changes: Changes, found: Finding) -> tuple[str, str]:
    spec, seen = changes.spec, f"The residuals' trends differ: {'; '.join(found.failed)}."
    categories = spec.table.metadata.categories
    column = next((name for name in categories if found.failed[0].endswith(f", by {name}")), None)
    if column is None:
        return seen, _let_vary(changes, found, "slope")
    pooled = len(categories[column]) >= _FEWEST_TO_POOL and not spec.selection
    free = changes.allows_free_groups and "slope" not in changes.priors.fields
    if spec.effects.groups or changes.fit.bare_function or not (pooled or free):
        return seen, f"Fit each {column} by itself."
    options = "vary=['intercept', 'slope']" + ", pooled=False" * (not pooled)
    return seen, _as_groups(changes, column, options)


def _differing_scatters(changes: Changes, found: Finding) -> tuple[str, str]:
    seen = f"The residuals are larger in some groups than in others: {found.failed[0]}."
    return seen, _let_vary(changes, found, "scatter")


def _group_offsets(changes: Changes, found: Finding) -> tuple[str, str]:
    spec, groups = changes.spec, changes.spec.effects.groups
    seen = (
        f"The groups' offsets follow where they lie: {', '.join(found.failed)}. The slope is then "
        "a blend of that within groups and that between them."
    )
    assert groups is not None
    constant = not groups.range_of(spec.table.values[:, : spec.table.p]).any(axis=0).all()
    if constant or not changes.allows_free_groups:
        return seen, "Add each group's mean of that covariate as one more covariate."
    return seen, f"Free groups give the first alone. {_refit(changes.groups(pooled=False))}"


def _shared_errors(changes: Changes, found: Finding) -> tuple[str, str]:
    assert changes.spec.effects.shared is not None
    amplitudes, worst = (
        amplitudes_of(changes.fit),
        changes.spec.effects.shared.labels.index(found.failed[0]),
    )
    seen, least = "The data ask more of the shared errors than their sizes allow. ", 1.0
    if own := found.residuals:
        groups = by_shared_mode(own)[found.failed[0]]
        used = groups.information > 0
        left = groups.amounts(own.z).mean(axis=0)[used] / np.sqrt(groups.information[used])
        least = float(np.sqrt(np.mean(left**2)))
        seen += f"The residuals of {own.name} still differ by group, most in {found.failed[0]!r}."
    else:
        size = amplitudes[:, worst].mean()
        seen += f"The amplitude {found.failed[0]!r} is at {size:+.1f} sigma."
    also = " A relation that is wrong, or a difference that is real, does the same."
    if change := changes.widened_shared(amplitudes, worst, least):
        return seen, _refit(change) + also
    return seen, "Give that error a larger size, or those points an error of their own." + also


def _population(changes: Changes, found: Finding) -> tuple[str, str]:
    names = ", ".join(found.failed)
    seen = f"The fitted population does not describe {names}, which can bias the slope."
    also = (
        " Errors that exceed the covariate's spread, or that follow its value, also do this: look "
        "at plot_population."
    )
    if columns := list(changes.spec.table.metadata.categories):
        # Each component keeps to one category, and the largest takes all of it.
        seen += " Each category gets one Gaussian, however many components there are."
        if len(columns) > 1 or changes.spec.effects.groups or not changes.allows_free_groups:
            return seen, f"Fit each {' and '.join(columns)} by itself."
        return seen, _as_groups(changes, columns[0], "pooled=False")
    change = "population=GaussianMixture(5)" if changes.has_process else changes.population()
    return seen, _refit(change) + also


# Each gives what was seen, and what to do.
_ADVICE: dict[str, Callable[[Changes, Finding], tuple[str, str]]] = {
    checks.OVERSTATED: _overstated,
    checks.UNDERSTATED: _understated,
    checks.CURVATURE: _curvature,
    checks.CHANGING_SCATTER: _changing_scatter,
    checks.HEAVY_TAILS: _heavy_tails,
    checks.FIXED_SLOPE: _fixed_slope,
    checks.FIXED_INTERCEPT: _fixed_intercept,
    checks.REPEATED_OBJECTS: _repeated_objects,
    checks.DIFFERING_SLOPES: _differing_slopes,
    checks.DIFFERING_SCATTERS: _differing_scatters,
    checks.GROUP_OFFSETS: _group_offsets,
    checks.SHARED_ERRORS: _shared_errors,
    checks.POPULATION_FIT: _population,
}


def advice_on(fit: Fit, found: Finding) -> str:
    seen, remedy = _ADVICE[found.check](Changes(fit), found)
    if found.explained_by:
        return f'{seen} Mend "{found.explained_by}" first, which may account for this.'
    rivals = " or ".join(f'"{name}"' for name in found.rivals)
    return f"{seen} {remedy}" + f" The data cannot tell this from {rivals}." * bool(rivals)

"""Decide of which covariates each group gets its own mean, width and slopes.

Groups often lie at different x. If one population had to describe them all, a noisy x would be
shrunk towards the wrong mean, and the slope would be biased. So a point's true covariate is a draw
from the population plus its group's mean. The rules are:

1. Means are wanted for a covariate that is *uncertain*: it has an error, a gap or a limit at some
   point. They are also wanted if a shared error moves the covariate by group, or if another part
   needs its population, as when the chance of passing a cut is averaged over that covariate.
   Means are never wanted for a covariate that is measured once for each group.
2. Each grouping gets all of the wanted means, or none. If a wanted covariate is constant within
   every group, the grouping gets none, or `_report_one_value` refuses the model.
3. A shared error's grouping also gets none if it has one group, or nearly one for each point. It
   gets none if a finer grouping has means, unless the error moves a covariate. A grouping is
   *finer* if it has more groups, and each of them lies within one group of the coarser grouping.
4. There are no means with a flat population, a Dirichlet process, or a relation that keeps the true
   values as variables.
5. The first grouping's groups get their own widths of each covariate that has means, and an error
   or a limit. A wrong width would shrink a noisy x by the wrong factor.
6. The groups' means of an exact covariate are known, and are not fitted. For ``groups=``, the
   fitted means and the covariates that are measured once have slopes on them.
7. A covariate with widths also has, in each group, its own slope on each exact covariate that
   varies within groups. A noisy x is shrunk towards what the exact ones predict, and a width alone
   cannot change both that prediction and the spread about it.

A grouping's ``name`` is None if it comes from a shared error's ``by``, and not from ``groups=``.
Its ``codes`` (n,) give each point's group, and its ``means`` list the covariates that have means.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_lrgs.capacity import check_modes
from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.priors import FEWEST_FOR_A_SPREAD
from pymc_lrgs.parts.effects.reading_groups import is_constant_within
from pymc_lrgs.spec import Spec

# With more than 0.8 n groups, most have one member, and their means cannot be told from the
# population's spread.
_MOST_GROUPS_PER_POINT = 0.8
# A covariate that is measured anew in each row has a reduced chi-square of at least 1 about its
# groups' means. We warn only if it is both far lower, and significantly so.
_LEAST_REDUCED_CHI_SQUARE = 0.4
_FALSE_ALARM = 1e-4
_SAME_MEAN = 1e-9  # means that differ by this share of the covariate's range differ by rounding


def _moved_covariates(spec: Spec, grouping: Grouping) -> list[int]:
    """Find the covariates that a shared error moves by an amount of its own in each group."""
    shared = spec.effects.shared
    if shared is None:
        return []
    return [j for j in shared.variables_by(grouping, spec.effects.groupings) if j < spec.table.p]


def _barely_differs(table: Table, grouping: Grouping, j: int) -> bool:
    """Say whether a covariate differs far less within the groups than its errors would make it.

    The statistic is the sum of ((x - group's weighted mean) / error)^2. If the errors were all the
    spread, it would be chi-square with (points - groups) degrees of freedom.
    """
    is_noisy = table.detected[:, j] & (table.error_sd[:, j] > 0)
    codes = grouping.codes[is_noisy]
    x = table.values[is_noisy, j]
    weight = table.error_sd[is_noisy, j] ** -2
    means = np.bincount(codes, weight * x)[codes] / np.bincount(codes, weight)[codes]
    chi_square = weight @ (x - means) ** 2
    dof = len(codes) - len(np.unique(codes))
    is_far_lower = chi_square < _LEAST_REDUCED_CHI_SQUARE * dof
    return bool(is_far_lower and special.chdtr(dof, chi_square) < _FALSE_ALARM)


def _report_one_value(spec: Spec, grouping: Grouping, j: int) -> None:
    """Refuse, or warn of, a covariate that needs group means but has one value in each group.

    It is refused if the grouping is that of ``groups=``, or if a shared error moves it by these
    groups. Otherwise there is a warning if it has errors.
    """
    name = spec.table.names[j]
    message = (
        f"x: {name!r} is uncertain, and has one value in each group, so it was not "
        f"measured anew in each row. Give its error as x_err, with "
        f"groups=Groups(by, measured_once=[{name!r}]) and no SharedError on it."
    )
    if grouping.name is not None or j in _moved_covariates(spec, grouping):
        raise ValueError(message)
    if spec.table.error_sd[:, j].any():
        warn(f"{message} As it stands, the slopes can be biased.")


def _with_means(spec: Spec, grouping: Grouping, wanted: list[int]) -> Grouping:
    """Give a grouping means of the wanted covariates, if their number and values allow it."""
    table = spec.table
    is_of_shared_error = grouping.name is None
    if is_of_shared_error and not 1 < grouping.count <= _MOST_GROUPS_PER_POINT * table.n:
        return grouping
    has_one_value = is_constant_within(grouping, table.values[:, wanted]).all(axis=0)
    for j, is_constant in zip(wanted, has_one_value, strict=True):
        if is_constant:
            _report_one_value(spec, grouping, j)
        elif _barely_differs(table, grouping, j):
            warn(
                f"x: {table.names[j]!r} differs far less within a group than its errors allow, "
                "as if it were not measured anew in each row. Its slope is then biased. Give each "
                f"group one value and error, with Groups(by, measured_once=[{table.names[j]!r}])."
            )
    return grouping if has_one_value.any() else replace(grouping, means=tuple(wanted))


def _groupings_with_means(spec: Spec, moved: set[int]) -> tuple[Grouping, ...]:
    """Apply rules 1 to 3. ``moved`` holds the covariates that a shared error moves by group."""
    groupings = spec.effects.groupings
    wanted = {*spec.table.uncertain_covariates, *moved}
    for part in spec.parts:
        if part is not spec.effects:
            wanted.update(part.covariates_needing_population(spec.table))
    wanted -= set(spec.effects.once)
    with_means = [_with_means(spec, grouping, sorted(wanted)) for grouping in groupings]
    for k, grouping in enumerate(groupings):
        # If these groups are unions of finer ones, the finer means already say where they lie.
        has_finer = any(
            other.means and other.count > grouping.count and other.lies_within(grouping)
            for other in with_means
        )
        if has_finer and grouping.name is None and not _moved_covariates(spec, grouping):
            with_means[k] = grouping
    return tuple(with_means)


def _with_widths(spec: Spec, groups: Grouping) -> Grouping:
    """Apply rule 5."""
    is_noisy = spec.table.error_sd.any(axis=0) | spec.table.limits.any(axis=0)
    return replace(groups, widths=tuple(j for j in groups.means if is_noisy[j]))


def _with_regressors(spec: Spec, groups: Grouping) -> Grouping:
    """Apply rule 7."""
    x = spec.table.values[:, : spec.table.p]
    is_exact = spec.exact[:, : spec.table.p].all(axis=0)
    varies = ~is_constant_within(groups, x).all(axis=0)
    regressors = [k for k in np.flatnonzero(is_exact & varies).tolist() if k not in groups.means]
    if not (groups.widths and regressors):
        return groups
    means = groups.mean_of(x[:, regressors])
    groups = replace(groups, regressors=tuple(regressors), regressor_means=means)
    return groups.with_points(groups.codes, x)


def _with_mean_slopes(spec: Spec, groups: Grouping) -> Grouping:
    """Apply rule 6, leaving out each slope that would add nothing to the model. Those are:

    - all of them, if the means have a fixed wide prior, under which they may follow anything;
    - those on a covariate whose mean is the same in every group;
    - that of a mean on a covariate which is constant within groups. The population's own
      covariance of the two covariates is that slope already.
    """
    if not groups.once and groups.count < FEWEST_FOR_A_SPREAD:
        return groups
    table = spec.table
    x = table.values[:, : table.p]
    means = groups.mean_of(x)
    is_exact = spec.exact[:, : table.p].all(axis=0)
    is_constant = is_constant_within(groups, x).all(axis=0)
    means_differ = np.ptp(means, axis=0) > _SAME_MEAN * np.ptp(x, axis=0)
    candidates = [
        k for k in np.flatnonzero(is_exact & means_differ).tolist() if k not in groups.means
    ]
    pairs = [(j, k) for j in groups.means for k in candidates if not is_constant[k]]
    pairs += [(j, k) for j in groups.once for k in candidates]
    groups = replace(groups, mean_slopes=tuple(pairs))
    known = means[:, groups.predictors]
    return replace(groups, predictor_means=known - known.mean(axis=0))


def with_group_means(spec: Spec) -> Spec:
    """Give the model with all that its groups do to the true covariates filled in."""
    spec = _with_fitted_means(spec)
    if not spec.effects.groupings:
        return spec
    first, *others = spec.effects.groupings
    first = _with_widths(spec, first)
    first = _with_regressors(spec, first)
    if spec.effects.groups is not None:
        first = _with_mean_slopes(spec, first)
    return replace(spec, effects=replace(spec.effects, groupings=(first, *others)))


def _with_fitted_means(spec: Spec) -> Spec:
    """Give the model with its groupings' ``means`` filled in, or warn if rule 4 risks a bias."""
    effects = spec.effects
    if not effects.groupings or spec.population.is_flat:
        return spec
    moved = {j for grouping in effects.groupings for j in _moved_covariates(spec, grouping)}
    is_process = spec.has("DirichletProcess")
    if not (is_process or spec.has("true values as variables")):
        groupings = _groupings_with_means(spec, moved)
        return replace(spec, effects=replace(effects, groupings=groupings))

    if moved:
        obstacle = "DirichletProcess" if is_process else "this relation"
        warn(
            f"shared: with {obstacle}, all groups are taken to come from one population of x. If "
            "they lie at different x, that is read as their errors, and the slope is biased. Fit "
            "a line with population=GaussianMixture(), which gives each group its own mean."
        )
    if not is_process:
        return spec
    # The sampler cannot update groupings together with a Dirichlet process. So they are dropped,
    # and each mode of a shared error is stored as a full (n, d) array.
    assert effects.shared is not None
    check_modes(len(effects.shared.labels), spec.table.values.size)
    shared = effects.shared.as_dense(effects.groupings)
    return replace(spec, effects=replace(effects, shared=shared, groupings=()))

"""Write each point's likelihood as a weighted sum over rows whose errors are normal.

Independent measurements each give a sum of normals, and correlated or jointly drawn ones give one
between them. Everything else in the package then needs to know only normal errors.
"""

import logging
import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.inputs.messages import row_name
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import outer, standardised
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.sums.copula import Measured, correlated_sums
from pymc_lrgs.parts.errors.sums.product import Product, multiply
from pymc_lrgs.spec import Spec

_log = logging.getLogger("pymc.lrgs")
_NOTABLE_MISFIT, _BAD_MISFIT = 5e-3, 0.06


ErrorMixture = Rows  # TEMPORARY


def _from_product(kept: Table, product: Product, x_scatter: np.ndarray) -> ErrorMixture:
    """Make rows with the limits of these points, and add the (d,) scatter about the covariates."""
    point, log_weight, centre, cov, misfit, by_scale = product
    if x_scatter.any():
        cov += np.diag(x_scatter**2) * ~kept.missing[point, None]
    rows = Table(centre, cov, kept.limits[point], kept.covariates, kept.responses)
    return ErrorMixture(rows, point, log_weight, misfit, by_scale)


def _joint_product(
    variables: list[Measured], names: tuple[str, ...], corr: np.ndarray, samples: JointSums | None
) -> Product:
    correlated, misfit = correlated_sums(variables, names, corr)
    product = multiply(variables, corr, [sums for sums in (correlated, samples) if sums])
    return product._replace(misfit=product.misfit + misfit)


def _measured(table: Table) -> list[Measured]:
    assert table.raw is not None
    parts = table.raw.forms, table.stated_values.T, table.limits.T, table.log.tolist()
    return list(map(Measured, *parts))


# The graph and each sampler ask for the mixture of the same spec, which is costly to fit.
_fitted: WeakKeyDictionary[Table, ErrorMixture] = WeakKeyDictionary()


def _with_gaps_for_once(mixture: ErrorMixture, spec: Spec) -> ErrorMixture:
    """Put back, as missing, the covariates that are measured once for each group."""
    rows, own, d = mixture.rows, spec.per_point_variables, len(spec.table.names)
    values, cov = np.full((rows.n, d), np.nan), np.zeros((rows.n, d, d))
    limits = np.zeros((rows.n, d), rows.limits.dtype)
    values[:, own], limits[:, own], cov[:, np.c_[own], own] = rows.values, rows.limits, rows.cov
    return replace(
        mixture, table=Table(values, cov, limits, spec.table.covariates, spec.table.responses)
    )


def error_mixture_of(spec: Spec) -> ErrorMixture:
    if spec.effects.once:
        return _with_gaps_for_once(error_mixture_of(spec.per_point), spec)
    if (raw := spec.table.raw) is None:
        return ErrorMixture.of_normal(spec.table)
    if spec.table not in _fitted:
        corr = standardised(raw.cov)
        product = _joint_product(_measured(spec.table), spec.table.names, corr, raw.samples)
        _fitted[spec.table] = _from_product(spec.table, product, raw.fixed_x_scatter)
    return _fitted[spec.table]


def _with_rough_covariates(variables: list[Measured], corr: np.ndarray, j: int) -> Product:
    """Multiply variable j's sum by normal errors, which are the same in all of a point's rows.

    Its terms are narrower than its error, so they are more correlated, to keep the covariance.
    """
    product = multiply(variables, corr, [])
    if not corr[:, j, :j].any() and not corr[:, j, j + 1 :].any():
        return product
    point, weight, cov = product.point, np.exp(product.log_weight), product.cov
    width = np.bincount(point, weight * np.sqrt(cov[:, j, j])) / np.bincount(point, weight)
    unit = np.where(np.eye(len(variables)), 1.0, corr)
    explained = 1 - 1 / np.linalg.inv(unit + 1e-12 * np.eye(len(variables)))[:, j, j]
    gain = variables[j].origin_and_unit[1] / np.where(width > 0, width, 1.0)
    gain = np.minimum(gain, 0.99 / np.sqrt(explained.clip(1e-12))).clip(1)[point, None]
    others = np.arange(len(variables)) != j
    cov[:, j, others] *= gain
    cov[:, others, j] *= gain
    return product


def mixture_with_limit(
    spec: Spec,
    j: int,
    limit: np.ndarray,
    side: int,
    known: list[int],
    blur: np.ndarray | float = 0.0,
    roughly: bool = False,
    with_limits: bool = False,
) -> ErrorMixture:
    """Make up points in which variable j is a limit, and only the ``known`` ones are measured.

    Their likelihood is the density of what is known, times the chance of a measurement beyond the
    limit. ``side`` is 1 for an upper limit, ``blur`` is a further normal error, and both that and
    ``limit`` are in the table's units. Known variables may have their errors taken ``roughly``.
    Their own limits count as gaps, unless ``with_limits``.
    """
    own = np.arange(len(spec.table.names)) == j
    is_known = np.isin(np.arange(len(own)), [k for k in known if k not in spec.effects.once])
    kept = spec.table.only(
        (~spec.table.missing if with_limits else spec.table.detected) & is_known | own
    )
    kept.limits[:, j] = side
    if (raw := spec.table.raw) is None:
        kept.values[:, j], kept.cov[:, j, j] = limit, kept.cov[:, j, j] + blur**2
        return ErrorMixture.of_normal(kept)
    variables, seen = _measured(spec.table), ~kept.missing
    for k, variable in enumerate(variables):
        variables[k] = replace(variable, values=np.where(seen[:, k], variable.values, np.nan))
        if roughly:
            errors = kept.error_sd[:, k]
            variables[k] = Measured(
                NormalError(errors, errors), kept.values[:, k], 0 * errors, False
            )
    at_limit = raw.forms[j].moved_to(limit)
    wider = at_limit.widened(blur)
    # As a lower limit it has a term for a place below zero, so that its weights add up to 1.
    variables[j] = Measured(wider, limit, np.full(spec.table.n, -1), bool(raw.log[j]))
    diluted = np.where(own, (at_limit.size / (wider.size + 1e-300))[:, None], 1.0)
    corr = standardised(raw.cov) * outer(seen * diluted)
    if roughly:
        product = _with_rough_covariates(variables, corr, j)
        return _from_product(kept, product, raw.fixed_x_scatter * own)
    samples = raw.samples and raw.samples.only(seen)
    product = _joint_product(variables, spec.table.names, corr, samples)
    return _from_product(kept, product, raw.fixed_x_scatter)


def report_misfit(mixture: ErrorMixture) -> None:
    """Tell the user of the point whose likelihood is followed worst, if that is notable."""
    worst = int(mixture.misfit.argmax())
    message = (
        f"x_err, y_err: the likelihood of {row_name(worst)} is followed only to about "
        f"{np.sqrt(mixture.misfit[worst]):.0%}, as it is far from normal, or has several errors "
        "that are not normal."
    )
    if mixture.misfit[worst] > _BAD_MISFIT:
        warnings.warn(
            f"{message} Give faint values as limits, or fit lopsided ones under log=.", stacklevel=4
        )
    elif mixture.misfit[worst] > _NOTABLE_MISFIT:
        _log.info(message)


rows_of = error_mixture_of

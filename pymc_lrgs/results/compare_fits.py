"""``compare_fits``: which of several fits of one table best predicts its responses."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrgs._compat import Result, comparison_table, pointwise_loo
from pymc_lrgs.capacity import check_trace
from pymc_lrgs.diagnostics import bulk_ess
from pymc_lrgs.fitted.fit import Fit, batches
from pymc_lrgs.fitted.relation import fitted_relation
from pymc_lrgs.likelihood.given_covariates import GivenCovariates
from pymc_lrgs.parameters import BETWEEN_POINTS, OF_ERRORS, Values
from pymc_lrgs.results.same_data import check_same_data
from pymc_lrgs.storage import read_fit
from pymc_lrgs.waiting import reporting

_LEAST_DRAWS = 50
# If a point's log likelihood varies by less than this, no draw's weight can dominate.
_STEADY = 0.1


def _check_scorable(fit: Fit) -> None:
    fit.require("covariate", "response", "point")
    if fit.bare_function:
        raise ValueError(
            "a bare function as relation= keeps each point's true values, so no point can be left "
            "out. Write the relation as a Curve, with outliers=True for heavy tails."
        )
    if "x_true" in fit.parameters and not fit.relation.linear:
        raise ValueError(
            "a curve in several uncertain covariates keeps each point's true values, so no point "
            "can be left out. Give errors, gaps and limits to only one covariate."
        )
    if fit.n_draws < _LEAST_DRAWS:
        raise ValueError(f"LOO needs {_LEAST_DRAWS} draws or more, not {fit.n_draws}. Use more.")
    check_trace(3 * fit.n_draws * fit.spec.table.n, "Pass draws=100, or fewer.")


def _without_own_point(values: Values) -> np.ndarray | None:
    """Give the (draw, n, cluster) log factors that take each point out of its own cluster."""
    if "cluster" not in values:
        return None
    own = values["cluster"][..., None] == np.arange(values["population_weight"].shape[1])
    return np.log((1 - own / own.sum(axis=1, keepdims=True).clip(1)).clip(1e-300))


def log_likelihood_given_x(fit: Fit) -> np.ndarray:
    """Give the (draw, n) log likelihood of the responses, given the measured covariates."""
    _check_scorable(fit)
    fitted = fitted_relation(fit)
    values = fitted.values | fit.population_draws()
    values |= fit.draws_by_prefix("cluster", *BETWEEN_POINTS, *OF_ERRORS)
    given = GivenCovariates(fit.spec, fitted.relation)
    parts = batches(values, given.whole)
    return np.vstack([given.log_likelihood(each, _without_own_point(each)) for each in parts])


def _with_even_tails(log_likelihood: np.ndarray) -> np.ndarray:
    """Spread each steady point's draws evenly, keeping their mean and variance.

    ArviZ judges the weights' tail by its shape alone, so it would warn of a limit that every draw
    passes with ease, or fail on it.
    """
    even = np.sqrt(3) * np.linspace(-1, 1, len(log_likelihood))[:, None]
    even = log_likelihood.mean(axis=0) + log_likelihood.std(axis=0).clip(1e-8) * even
    return np.where(np.ptp(log_likelihood, axis=0) < _STEADY, even, log_likelihood)


def _loo(fit: Fit) -> Any:
    spec = fit.spec
    found = log_likelihood_given_x(fit)[:, ~spec.table.missing[:, spec.table.p :].all(axis=1)]
    if not np.isfinite(found).all():
        raise ValueError("some draws give a point no finite likelihood. Check that it converged.")
    total = found.sum(axis=1).reshape(fit.shape)
    efficiency = min(bulk_ess(total) / total.size, 1.0) if np.ptp(total) else 1.0
    return pointwise_loo(_with_even_tails(found).reshape(*fit.shape, -1), efficiency)


def _by_label(given: Any, fits: Mapping[str, Result], argument: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(fits, given)
    if odd := [label for label in given if label not in fits]:
        raise ValueError(f"{argument}: {odd[0]!r} is not one of the fits. Use {list(fits)}.")
    return dict.fromkeys(fits) | dict(given)


@contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"fits[{label!r}]: {str(error).removeprefix('idata: ')}") from error


@reporting("Scoring the fits")
def compare_fits(
    fits: Mapping[str, Result],
    *,
    draws: int | None = None,
    name: str | Mapping[str, str] | None = None,
    model: pm.Model | Mapping[str, pm.Model] | None = None,
) -> pd.DataFrame:
    """Rank fits of one table by how well they predict each point's responses from its measured x.

    The score is leave-one-out cross-validation (LOO), in the table's units. So a fit under ``log=``
    can be set against one without, and the units of x do not matter. Under a selection it is the
    density among selected objects. A point's group and shared errors are known from the others.

    Parameters
    ----------
    fits : mapping of label to InferenceData or DataTree
        Two or more results, with the same responses in the same rows. Their covariates, errors and
        all else may differ. They need no ``log_likelihood``, and are not changed.
    draws : int, optional
        Use only this many draws of each chain, evenly spaced.
    name : str or mapping of label to str, optional
        Which regression, in results that have several.
    model : pymc.Model or mapping of label to pymc.Model, optional
        The one that was sampled, for each fit whose relation is a `Curve`.

    Returns
    -------
    pandas.DataFrame
        The table of ``arviz.compare``, not rounded, with one row for each fit and the best first.
        ``elpd_diff`` is a fit's distance from the best, and ``dse`` is the error of that. The sign
        of the first, and the other columns, are those of the installed ArviZ.
    """
    if not isinstance(fits, Mapping) or hasattr(fits, "posterior"):
        raise TypeError("fits: must be results by label, as in {'line': one, 'bend': other}.")
    if len(fits) < 2:
        raise ValueError(f"fits: has {len(fits)}, and a comparison needs two or more. Add one.")
    names, models = _by_label(name, fits, "name"), _by_label(model, fits, "model")
    read, scores = {}, {}
    for label, idata in fits.items():
        with _naming(label):
            read[label] = read_fit(idata, draws, names[label], models[label])
    check_same_data({label: fit.spec for label, fit in read.items()})
    for label, fit in read.items():
        with _naming(label):
            scores[label] = _loo(fit)
    return comparison_table(scores)

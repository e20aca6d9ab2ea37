"""Check the Gibbs sampler and NUTS against each other."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrgs._compat import Result, group
from pymc_lrgs.diagnostics import bulk_ess, mcse
from pymc_lrgs.fitted.reported import reported_names
from pymc_lrgs.sampling.step import LRGSGibbs
from pymc_lrgs.storage import read_fit


def _run_both(model: pm.Model, options: dict[str, Any]) -> tuple[Result, Result]:
    if any(rv.name.rpartition("::")[2] == "cluster" for rv in model.free_RVs):
        raise ValueError(
            "model: NUTS cannot sample the exact DirichletProcess. Fit "
            "DirichletProcess(truncation=...) with NUTS, and pass the two results."
        )
    nuts_only = ("nuts_sampler", "nuts_sampler_kwargs", "nuts", "target_accept", "init")
    shared = {name: value for name, value in options.items() if name not in nuts_only}
    gibbs = pm.sample(model=model, step=LRGSGibbs(model=model), **shared)
    return gibbs, pm.sample(model=model, **options)


def _estimates(idata: Result, name: str | None) -> pd.DataFrame:
    """Tabulate one sampler's estimates and efficiency, for each parameter that varies."""
    fit, stats = read_fit(idata, name=name), group(idata, "sample_stats")
    attrs = {**fit.posterior.attrs, **({} if stats is None else stats.attrs)}
    if "sampling_time" not in attrs:
        raise ValueError("A result has no sampling_time. Pass it as the sampler returned it.")
    divergences = 0 if stats is None or "diverging" not in stats else int(stats["diverging"].sum())
    series = fit.series(reported_names(fit))
    rows = {k: (v.mean(), v.std(), mcse(v), bulk_ess(v)) for k, v in series.items() if np.ptp(v)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "mcse", "ess"])
    return table.assign(ess_per_s=table["ess"] / attrs["sampling_time"], divergences=divergences)


def compare_samplers(
    model: pm.Model | Result | None = None,
    other: Result | None = None,
    *,
    name: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Sample one model with Gibbs and with NUTS, and tabulate how well they agree.

    Parameters
    ----------
    model : pymc.Model or result, optional
        The model, which is needed outside a ``with`` block; or else a finished Gibbs result.
    other : result, optional
        With a finished Gibbs result, the finished NUTS result.
    name : str, optional
        Which regression, if there are several.
    **options
        For both calls of ``pm.sample``, such as ``draws`` and ``random_seed``. Those that only
        NUTS knows, such as ``nuts_sampler`` and ``target_accept``, go to it alone.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter. ``difference`` is the Gibbs mean less the NUTS mean, in Monte
        Carlo errors: beyond about 3 they disagree. Each sampler has the columns ``mean``, ``sd``,
        ``mcse``, ``ess``, ``ess_per_s`` and ``divergences``, as in ``gibbs_mean`` and
        ``nuts_mean``. Times include tuning.
    """
    if other is None and (model is None or isinstance(model, pm.Model)):
        model, other = _run_both(pm.modelcontext(model), options)
    elif other is None or isinstance(model, pm.Model) or options:
        raise TypeError(
            "compare_samplers takes a model with options for pm.sample, or else two finished "
            "results and no options."
        )
    gibbs, nuts = _estimates(model, name), _estimates(other, name)
    if set(gibbs.index) != set(nuts.index):
        odd = sorted(set(gibbs.index) ^ set(nuts.index))
        raise ValueError(f"Only one of the results has {odd}. Pass two fits of the same model.")
    paired = [f"{sampler}_{column}" for column in gibbs for sampler in ("gibbs", "nuts")]
    table = gibbs.add_prefix("gibbs_").join(nuts.add_prefix("nuts_"))[paired]
    difference = (gibbs["mean"] - nuts["mean"]) / np.hypot(gibbs["mcse"], nuts["mcse"])
    table.insert(4, "difference", difference)
    return table.rename_axis("parameter")

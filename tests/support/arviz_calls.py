"""The calls that the manual recommends on what ``regression`` gives, under either ArviZ."""

import arviz as az
import numpy as np

from pymc_lrgs._compat import PYMC_6


def _first(section):
    return next(iter(section.data_vars))


if PYMC_6:
    _CHECKS = {"predictive": az.plot_ppc_dist, "loo_pit": az.plot_loo_pit, "lm": az.plot_lm}
else:
    _CHECKS = {
        "predictive": lambda fit: az.plot_ppc(fit, num_pp_samples=50),
        "loo_pit": lambda fit: az.plot_loo_pit(fit, y=_first(fit.observed_data), ecdf=True),
        "lm": lambda fit: az.plot_lm(
            _first(fit.observed_data), fit, x=_first(fit.constant_data), kind_pp="hdi"
        ),
    }
FIGURES = {"trace": az.plot_trace, "forest": az.plot_forest, **_CHECKS}


def loo_pit(fit, response):
    found = az.loo_pit(fit)[response] if PYMC_6 else az.loo_pit(fit, y=response)
    return np.asarray(found)


def assert_summary_has_right_labels(result):
    """Each row has the mean of the draws that its label names, and no entry lacks a row."""
    expected = {}
    for name, draws in result.posterior.data_vars.items():
        means = draws.mean(["chain", "draw"])
        for index in np.ndindex(means.shape):
            labels = [str(means[dim].values[i]) for dim, i in zip(means.dims, index, strict=True)]
            expected[f"{name}[{', '.join(labels)}]" if labels else name] = means.values[index]
    table = az.summary(result, kind="stats", round_to="none")
    assert sorted(table.index) == sorted(expected)
    np.testing.assert_allclose(table.loc[list(expected), "mean"], list(expected.values()))

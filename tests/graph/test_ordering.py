"""ArviZ's default summary of a result must have the right labels, with the relation first."""

import numpy as np
import pymc as pm
import pytest
from pymc.util import is_transformed_name
from support.features import N, accepted, describe, table_with
from support.fitting import ONE
from support.labels import stand_in, wrong_rows
from support.pairs import cover_each

import pymc_lrgs as lrgs
from pymc_lrgs._compat import PYMC_6
from pymc_lrgs.graph.ordering import mislabelled, result_order

# A label can be wrong only if two dimensions have several entries, so these widen every model.
WIDE = ("several covariates", "several responses", "a mixture")


def widened(features):
    for name in (*WIDE, "an exact second covariate"):
        if accepted({*features, name}):
            features = (*features, name)
    return features


def traced_names(model):
    """Name the variables that ``pm.sample`` records, in its order."""
    names = [variable.name for variable in model.unobserved_value_vars]
    return [name for name in names if not is_transformed_name(name)]


def wide_model(**options):
    return lrgs.model(**table_with(WIDE).arguments() | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("features", cover_each(accepted), ids=describe)
def test_every_feature_gets_the_right_labels(features):
    model = table_with(widened(features)).model()
    # ArviZ 1 raises an error for any dimension named "variable", which error_scale has.
    names = [name for name in result_order(model) if not (PYMC_6 and name == "error_scale")]
    assert wrong_rows(stand_in(model, names)) == []


def test_only_what_the_labels_need_comes_before_the_slope():
    assert result_order(wide_model())[:4] == ["intercept", "population_weight", "slope", "scatter"]
    assert result_order(wide_model(population=ONE))[:3] == ["intercept", "slope", "scatter"]


@pytest.mark.skipif(not PYMC_6, reason="the labels of ArviZ 0 are right in any order")
def test_another_order_gives_wrong_labels():
    assert wrong_rows(stand_in(wide_model(), ["slope", "population_mean"]))


def test_the_parameters_of_a_curve_come_first():
    model = table_with(["a curve of one's own", "several responses"]).model()
    assert result_order(model)[:3] == ["height_y", "height_w", "scatter"]


def test_a_variable_that_no_order_serves_is_still_listed():
    with wide_model() as model:
        pm.Deterministic("transposed", model["slope"].T, dims=("covariate", "response"))
    assert sorted(result_order(model)) == sorted(rv.name for rv in model.unobserved_RVs)


def test_regressions_in_a_plain_pymc_model_get_the_right_labels():
    with pm.Model() as model:
        wide_model(name="a")
        wide_model(name="b")
    assert wrong_rows(stand_in(model, traced_names(model))) == []
    assert mislabelled(model) == []


@pytest.mark.slow
def test_the_step_names_the_rows_that_the_order_of_pymc_spoils(caplog):
    groups = lrgs.Groups(np.arange(N) % 2, ["intercept", "slope"], pooled=False)
    model = pm.do(wide_model(groups=groups), {"hyper_scale": np.eye(2)})
    assert wrong_rows(stand_in(model, result_order(model))) == []

    spoilt = {row.partition("[")[0] for row in wrong_rows(stand_in(model, traced_names(model)))}
    assert spoilt == (set(mislabelled(model)) if PYMC_6 else set())
    lrgs.LRGSGibbs(model=model)
    assert all(name in caplog.text for name in spoilt)
    assert ("wrong rows" in caplog.text) == bool(spoilt)

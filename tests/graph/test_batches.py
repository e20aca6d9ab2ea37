"""Our random variables take batch axes and a ``size``, as PyMC's own do."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph
from scipy import stats
from support.features import table_with
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs._compat import result_section
from pymc_lrgs.graph.distributions.base import distribution_of

QUICK = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}


@pytest.fixture(scope="module")
def line():
    priors = lrgs.Priors(slope=pm.Normal.dist(1, 0.5))
    return lrgs.model(**simulate(n=10), population=ONE, priors=priors)


def test_a_batch_of_values_has_a_density_each(line):
    values = np.linspace(-1, 2, 6).reshape(2, 3, 1, 1)
    expected = stats.norm(1, 0.5).logpdf(values[..., 0, 0])
    for rv in (line["slope"], change_dist_size(line["slope"], (2, 3))):
        np.testing.assert_allclose(pm.logp(rv, values).eval(**QUICK), expected)


def test_a_resized_variable_has_independent_draws_and_a_start(line):
    resized = change_dist_size(line["slope"], (500, 2))
    drawn = pm.draw(resized, random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == support_point(resized).eval(**QUICK).shape == (500, 2, 1, 1)
    assert stats.kstest(drawn.ravel(), stats.norm(1, 0.5).cdf).pvalue > 1e-3


def test_an_impossible_member_of_a_batch_is_refused(line):
    with pytest.raises(ValueError, match=r"scatter_cov: .*positive"):
        pm.logp(line["scatter_cov"], np.reshape([1.0, -1.0], (2, 1, 1)))


def test_new_measurements_are_refused_where_they_would_be_ignored():
    model = lrgs.model(**simulate(n=10), relation=lrgs.Polynomial(2), population=ONE)
    measured = model["measured"]
    values = model.rvs_to_values[measured].data
    for new in (np.stack([values, 2 * values]), measured.type()):
        with pytest.raises(ValueError, match="measured: "):
            pm.logp(measured, new, warn_rvs=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        ("a mixture", "outliers", "upper limits on y"),
        ("several responses",),
        ("the exact process", "a fitted error scale"),
        ("pooled groups", "shared errors"),
        ("a broken line", "a sharp cut on y"),
    ],
    ids=" + ".join,
)
def test_batched_parents_give_what_each_gives_alone(features):
    model = table_with(features).model()
    posterior = fit(model, 3, chains=1, tune=20).posterior
    batch = {rv: posterior[rv.name].values[0] for rv in model.free_RVs}
    constants = {rv: pytensor.tensor.constant(values) for rv, values in batch.items()}
    for rv in model.basic_RVs:
        inputs = {other: constants[other] for other in batch if other is not rv}
        batched_rv = vectorize_graph(rv, inputs)
        values = batch[rv] if rv in batch else model.rvs_to_values[rv].data
        together = pm.logp(batched_rv, values).eval(**QUICK)

        value = rv.type() if rv in batch else values
        arguments = [value if other is rv else other for other in batch]
        alone = pytensor.function(arguments, pm.logp(rv, value, warn_rvs=False), **QUICK)
        expected = [alone(*member) for member in zip(*batch.values(), strict=True)]
        np.testing.assert_allclose(together, expected, err_msg=rv.name)

        resized = change_dist_size(batched_rv, (2, 3))
        drawn = pm.draw(resized, random_seed=1, mode="FAST_COMPILE")
        assert drawn.shape == (2, 3, *distribution_of(rv).start.shape)


@pytest.mark.slow
def test_each_replicate_follows_its_own_draw_of_the_posterior():
    model = lrgs.model(**simulate(n=30), population=ONE)
    idata = fit(model, 3)
    posterior = result_section(idata, "posterior").copy(deep=True)
    offsets = 1000.0 * np.arange(6).reshape(2, 3)
    posterior["intercept"] += offsets[..., None]
    (replicates,) = pm.vectorize_over_posterior([model["measured"]], posterior, model.free_RVs)
    drawn = pm.draw(replicates, random_seed=1)
    assert drawn.shape == (2, 3, 30, 2)
    np.testing.assert_array_equal(drawn[..., 1].mean(axis=-1).round(-3), offsets)

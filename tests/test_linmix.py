"""The adapter, against linmix's own results."""

import pickle
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats
from support.monte_carlo import SIGMAS, assert_moments
from support.tables import black_holes, lrgs_toy

from pymc_lrgs import linmix
from pymc_lrgs.datasets import simulate_toy
from pymc_lrgs.linmix import LinMix
from pymc_lrgs.mcmc import failures

FIELDS = "alpha beta sigsqr pi mu tausqr mu0 usqr wsqr ximean xisig corr"


# linmix made 28,000 sweeps. It is credited with one effective draw in ten.
@pytest.mark.parametrize(
    ("load", "expected", "rounding"),
    [
        (lrgs_toy, [(-0.093, 0.327), (1.036, 0.077), (2.894, 0.255)], [5e-4] * 3),
        (black_holes, [(8.302, 0.043), (5.41, 0.22), (0.495, 0.033)], [5e-4, 5e-3, 5e-4]),
    ],
)
def test_linmix_results(load, expected, rounding):
    data = load()
    delta = 1 - data["upper_limit"] if "upper_limit" in data else None
    fit = LinMix(data["x"], data["y"], data["x_err"], data["y_err"], delta=delta, seed=1)
    fit.run_mcmc(silent=True)
    samples = fit.chain["alpha"], fit.chain["beta"], np.sqrt(fit.chain["sigsqr"])
    assert len(fit.chain) == 4 * 2500
    for draws, moments, digit in zip(samples, expected, rounding, strict=True):
        assert_moments(draws.reshape(4, -1), *moments, reference_ess=2800, rounding=digit)


@pytest.mark.slow
@pytest.mark.parametrize("components", [1, 3])
def test_the_chain_of_a_large_unseeded_run(components):
    toy = simulate_toy(2000, random_seed=1)
    fit = LinMix(toy.x, toy.y, toy.x_err, toy.y_err, xycov=np.zeros(2000), K=components, nchains=2)
    fit.run_mcmc(miniter=1000, silent=True)
    chain = fit.chain
    assert chain.dtype.names == tuple(FIELDS.split())
    assert chain["pi"].shape[1:] == (components,)
    assert all(np.isfinite(chain[name]).all() for name in chain.dtype.names)
    np.testing.assert_array_equal(chain["beta"], fit.idata.posterior["slope"].values.ravel())
    truths = {
        "ximean": toy.x_true.mean(),
        "xisig": toy.x_true.std(),
        "corr": toy.x_true.corr(toy.y_true),
    }
    for name, truth in truths.items():
        assert abs(chain[name].mean() - truth) < 3 * chain[name].std()


def arguments(n=60):
    """Give the first n of 60 points on y = 1 + 0.7 x, with a scatter of 0.3 and errors of 0.2."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=60)
    errors = np.full(60, 0.2)
    x = true + errors * rng.normal(size=60)
    y = 1 + 0.7 * true + rng.normal(0, np.hypot(0.3, 0.2), 60)
    return {"x": x[:n], "y": y[:n], "xsig": errors[:n], "ysig": errors[:n]}


def chain_of(length=2000, **given):
    fit = LinMix(**{"K": 2, "nchains": 2, "seed": 1} | given)
    fit.run_mcmc(length, length, silent=True)
    return fit.chain


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_it_takes_what_linmix_takes():
    data = arguments()
    seen = np.arange(60) > 5
    data["xsig"] = np.where(seen, data["xsig"], 0.0)
    expected = chain_of(50, **data, delta=seen, xycov=np.where(seen, 0.01, 0.0))
    # Negative errors, any number for True, and a covariance beside an error of zero.
    loose = {
        "ysig": -data["ysig"],
        "delta": np.where(seen, np.arange(60), 0),
        "xycov": np.full(60, 0.01),
    }
    np.testing.assert_array_equal(chain_of(50, **data | loose), expected)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_global_seed_repeats_a_run_and_the_object_pickles():
    chains = []
    for seed in (2, 2, 3):
        np.random.seed(seed)  # noqa: NPY002
        fit = pickle.loads(pickle.dumps(LinMix(**arguments(), nchains=3)))
        fit.run_mcmc(50, 50, silent=True)
        chains.append(pickle.loads(pickle.dumps(fit)).chain["beta"])
    assert (chains[0] == chains[1]).all()
    assert (chains[0] != chains[2]).all()
    assert fit.nchains == len(fit._chains) == 3
    assert len(fit._get_Rhat()) == 6


@pytest.mark.filterwarnings("ignore:Under linmix's priors")
@pytest.mark.parametrize("step", [0.25, 1.0])
def test_exact_x_on_a_grid_gives_least_squares(step):
    data = arguments()
    grid = np.round(data["x"] / step) * step
    beta = chain_of(x=grid, y=data["y"], ysig=data["ysig"], K=3)["beta"]
    line = stats.linregress(grid, data["y"])
    # Under a flat prior on the variance, the slope's variance has n - 6 in place of n - 2.
    assert_moments(beta.reshape(2, -1), line.slope, line.stderr * np.sqrt(58 / 54))


@pytest.mark.parametrize("xsig", [None, 1e-20])
def test_a_collapse_onto_repeated_x_changes_the_priors_and_says_so(xsig):
    data = arguments()
    with pytest.warns(UserWarning, match="collapsed to zero width") as caught:
        chain = chain_of(**data | {"x": data["x"].round(), "xsig": xsig}, K=3)
    assert [warning.filename for warning in caught] == [__file__]
    assert chain["tausqr"].min() > 1e-9


def test_errors_that_explain_all_of_x_get_that_warning_and_then_an_error():
    with (
        pytest.warns(UserWarning, match="zero width"),
        pytest.raises(RuntimeError, match="scatter"),
    ):
        chain_of(5000, **arguments() | {"xsig": 3.0}, K=1)


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError(failures.MESSAGES[failures.SCATTER_COLLAPSED]),
        RuntimeError(failures.MESSAGES[failures.NOT_FINITE]),
        RuntimeError("can't start new thread"),
        UnicodeEncodeError("ascii", "━", 0, 1, "ordinal not in range"),
    ],
    ids=["scatter", "not finite", "thread", "encoding"],
)
def test_other_errors_reach_the_user_with_no_second_try(error, monkeypatch):
    data = arguments()
    failing = Mock(side_effect=error)
    monkeypatch.setattr(linmix, "sample", failing)
    with pytest.raises(type(error)) as raised:
        chain_of(x=data["x"].round(), y=data["y"])
    assert raised.value is error
    assert failing.call_count == 1


def test_a_small_sample_has_linmixs_cap():
    data = arguments(10)
    chain = chain_of(20_000, **data, K=3)
    assert chain["usqr"].max() < 1.5 * data["x"].var(ddof=1)
    # linmix's own medians. Its run is credited with 1,000 effective draws.
    for name, median in {"corr": 0.904, "xisig": 1.20}.items():
        assert abs((chain[name] < median).mean() - 0.5) < SIGMAS * 0.5 / np.sqrt(1000)


def test_a_limit_with_no_error_is_still_a_limit():
    data = arguments()
    seen = data["y"] > np.percentile(data["y"], 35)
    data.update(y=data["y"].clip(data["y"][seen].min()), ysig=np.where(seen, data["ysig"], 0.0))
    beta = chain_of(**data, delta=seen)["beta"]
    assert abs(beta.mean() - 0.7) < 2 * beta.std()


def test_messages_use_its_names():
    data = arguments()
    for change, message in (
        ({"ysig": np.full(60, np.nan)}, "ysig: the error of a detection is missing"),
        ({"xycov": np.ones(60)}, "xycov: .*row 0"),
        ({"delta": np.ones(3)}, "delta: has shape"),
        ({"K": 0}, "^K must be"),
    ):
        with pytest.raises(ValueError, match=message):
            LinMix(**data | change)
    with pytest.warns(UserWarning, match="not converged by maxiter"):
        chain_of(16, **data)

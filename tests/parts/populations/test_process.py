"""The Dirichlet process, against enumeration, quadrature and R lrgs."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from support import textbook_process
from support.fitting import fit
from support.monte_carlo import SIGMAS, assert_converged, assert_moments, series
from support.tables import lrgs_toy, simulate

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import bulk_ess, mcse
from pymc_lrgs.parts.populations.description import concentration_prior
from validation import surveys
from validation.simulate import random_errors

PROCESS = lrgs.DirichletProcess()
pytestmark = pytest.mark.filterwarnings("ignore:The covariates are so precise")


def partitions(n):
    found = [(0,)]
    for _ in range(n - 1):
        found = [(*labels, k) for labels in found for k in range(max(labels) + 2)]
    return np.array(found)


def log_evidence(z, cov, v):
    """Of the points in one cluster, with their shared location integrated out."""
    p = len(v["base_mean"])
    lift = np.vstack([np.eye(p), v["slope"]])
    total = np.kron(np.ones((len(z), len(z))), lift @ v["base_cov"] @ lift.T)
    for i, block in enumerate(cov.copy()):
        block[p:, p:] += v["scatter_cov"]
        total[i * len(block) : (i + 1) * len(block), i * len(block) : (i + 1) * len(block)] += block
    mean = lift @ v["base_mean"] + np.r_[np.zeros(p), v["intercept"]]
    return stats.multivariate_normal(np.tile(mean, len(z)), total).logpdf(z.ravel())


@pytest.mark.parametrize("p", [1, 2])
def test_partitions_match_enumeration(p):
    rng = np.random.default_rng(p)
    z = 1 + rng.normal(size=(7, p + 2))
    cov = random_errors(rng, 7, p + 2, 1.0)
    # A base away from the origin exposes the paper's misprinted mean for a new cluster.
    fixed = {
        "intercept": np.array([0.3, -0.2]),
        "slope": rng.uniform(0, 1, (2, p)),
        "scatter_cov": np.array([[0.8, 0.3], [0.3, 0.6]]),
        "base_mean": np.full(p, 2.5),
        "base_cov": 1.5 * np.eye(p) + 0.5,
        "concentration": np.array(1.7),
    }
    model = pm.do(lrgs.model(z[:, :p], z[:, p:], cov=cov, population=PROCESS), fixed)
    drawn = fit(model, 40_000).posterior["cluster"].values

    every = partitions(7)
    groups = [[tuple(labels == k) for k in range(labels.max() + 1)] for labels in every]
    weight = {
        member: np.log(1.7)
        + special.gammaln(sum(member))
        + log_evidence(z[list(member)], cov[list(member)], fixed)
        for member in {member for parts in groups for member in parts}
    }
    exact = special.softmax([sum(weight[member] for member in parts) for parts in groups])

    def code(cluster):
        """Identify a partition by each point's first fellow member, whatever the numbering."""
        return (cluster[..., None] == cluster[..., None, :]).argmax(-1) @ 7 ** np.arange(7)

    drawn_code = code(drawn)
    events = [lambda c, i=i, j=j: c[..., i] == c[..., j] for i in range(7) for j in range(i)]
    events += [lambda c, k=k: c.max(-1) == k for k in range(7)]
    outcomes = [(event(every), event(drawn)) for event in events]
    every_code = code(every)
    outcomes += [
        (every_code == one, drawn_code == one) for one in every_code[exact.argsort()[-30:]]
    ]
    for in_every, in_drawn in outcomes:
        chance = exact @ in_every
        seen = 1.0 * in_drawn
        error = max(mcse(seen), np.sqrt(chance * (1 - chance) / seen.size))
        assert abs(seen.mean() - chance) < SIGMAS * error


@pytest.mark.slow
def test_toy_data_match_a_textbook_sampler_and_the_mixture():
    data = lrgs_toy()
    priors = lrgs.Priors.lrgs()
    idata = fit(lrgs.model(**data, population=PROCESS, priors=priors))
    assert_converged(idata)
    ours = series(idata, ("intercept", "slope", "scatter", "n_clusters")).values()
    for draws, theirs in zip(
        ours, textbook_process.run(data["x"], data["y"], 20_000).T, strict=True
    ):
        assert_moments(draws, theirs.mean(), theirs.std(), bulk_ess(theirs[None]))
    mixture = series(fit(lrgs.model(**data, priors=priors)))
    for key, draws in series(idata).items():
        assert abs(mixture[key].mean() - draws.mean()) < draws.std() / 4


@pytest.mark.slow
def test_the_six_clusters_of_r_lrgs_come_from_merging():
    data = lrgs_toy()
    faulty = textbook_process.run(data["x"], data["y"], 10_000, merging=True).T
    # R made 1,800 sweeps. It is credited with one effective draw in three.
    table = [(-0.09, 0.33, 5e-3), (1.041, 0.077, 5e-4), (2.94, 0.25, 5e-3)]
    for draws, (mean, sd, rounding) in zip(faulty[:3], table, strict=True):
        assert_moments(draws[None], mean, sd, 600, rounding)
    assert np.median(faulty[3]) == 6 and faulty[3].min() == 3


def test_the_base_covariance_has_the_degrees_of_freedom_of_r_lrgs():
    model = lrgs.model(**simulate(n=30, size=1.0), population=PROCESS, priors=lrgs.Priors.lrgs())
    labels = np.arange(30, dtype=np.int32) % 6
    fixed = pm.do(model, {"cluster": labels, "base_mean": np.array([3.0])}, prune_vars=True)
    post = fit(fixed, 4000).posterior
    squares = ((post["x_true"].values[..., :6, 0] - 3) ** 2).sum(-1)
    assert_moments(squares / post["base_cov"].values[..., 0, 0], 6, np.sqrt(12))


def test_the_expected_number_of_clusters_sets_the_prior():
    shape, rate = concentration_prior(lrgs.DirichletProcess(expected_clusters=8), 100)
    prior = stats.gamma(shape, scale=1 / rate)
    assert prior.expect(lambda k: (k / (k + np.arange(100))).sum()) == pytest.approx(8, rel=0.01)
    assert concentration_prior(PROCESS, 12) == pytest.approx((0.5198, 0.0392))


def test_precise_covariates_bring_advice():
    with pytest.warns(UserWarning, match="so precise.*GaussianMixture"):
        lrgs.model(**simulate(size=1e-3), population=PROCESS)


@pytest.mark.slow
def test_a_heavy_tail_warns_and_inflates_the_scatter_in_a_textbook_sampler_too():
    data = surveys.power_law(np.random.default_rng(1))[0]
    x = data["x"] / 0.7
    y = data["y"] / 0.2
    options = {"x_err": 1, "y_err": 1}
    with pytest.warns(UserWarning, match="heavy tail.*GaussianMixture"):
        model = lrgs.model(x, y, **options, population=PROCESS, priors=lrgs.Priors.lrgs())
    ours = series(fit(model, 1000))["scatter", 0]
    theirs = textbook_process.run(x, y, 20_000)[4000:, 2]
    assert_moments(ours, theirs.mean(), theirs.std(), bulk_ess(theirs[None]))
    assert ours.mean() > 1.2 * series(fit(lrgs.model(x, y, **options)))["scatter", 0].mean()

"""Each mistake gets an error that names the argument and, where there is one, the row."""

import astropy.units as u
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_lrgs as lrgs

N = 10
X, Y, Z = np.random.default_rng(0).normal(size=(3, N))
COV = np.tile(np.eye(2), (N, 1, 1))
PROCESS = lrgs.DirichletProcess()
LOW = lrgs.Threshold(-9)


def spoil(array, index, value):
    array = np.array(array, dtype=object if isinstance(value, str) else float)
    array[index] = value
    return array


def line(x):
    return pm.Normal.dist(x, 1)


CASES = [
    ({"y": Y[:-1]}, "x has shape.*y has shape"),
    ({"x": np.ones((N, 2, 2))}, "x: has shape"),
    ({"x": np.vstack([X, Z])}, "transpose"),
    ({"x": spoil(X, 4, np.inf)}, "x: infinite value in row 4"),
    ({"y": spoil(Y, 2, "<3")}, "y: '<3' in row 2.*upper_limit"),
    ({"y": Y + 1j}, "y: holds complex"),
    ({"x_err": np.ones(N - 1)}, "x_err: has shape"),
    ({"y_err": np.ones((2, N))}, "y_err.*Matplotlib.*TwoSided"),
    ({"y_err": spoil(np.ones(N), 3, -1)}, "y_err: negative error in row 3"),
    ({"y_err": spoil(np.ones(N), 3, np.inf)}, "y_err: infinite value in row 3"),
    ({"x_err": spoil(np.ones(N), 6, np.nan)}, "x_err: .*error of a detection.*row 6"),
    ({"x": X * u.km, "x_err": 1 * u.s}, "x_err: its unit"),
    ({"cov": np.moveaxis(COV, 0, -1)}, "cov.*R's order.*moveaxis"),
    ({"cov": spoil(COV, (5, 0, 1), 0.5)}, "cov: not symmetric in row 5"),
    ({"cov": spoil(COV, 7, [[1, 2], [2, 1]])}, "cov.*not positive semi-definite in row 7"),
    ({"cov": COV, "x_err": 1}, "x_err and cov cannot"),
    ({"precision": spoil(COV, 1, 1)}, "precision: singular matrix in row 1"),
    ({"x_err": 1, "y_err": 1, "corr": spoil(0 * X, 8, 1.2)}, "corr.*row 8"),
    ({"x_err": 1, "y_err": 1, "xy_cov": spoil(0 * X, 8, 1.2)}, "xy_cov.*row 8"),
    ({"x_err": 1, "y_err": 1, "corr": {("x", "yy"): 0.1}}, "corr: 'yy'.*Did you mean 'y'"),
    ({"corr": 0.5}, "corr: needs the errors"),
    ({"x": np.ones(N)}, "x: 'x' is constant"),
    ({"x": np.column_stack([X, Z, X - 2 * Z])}, "x: the covariates.*collinear"),
    ({"x": (2455000 + X[:, None]) ** [1, 2, 3]}, "x: .*collinear.*subtract its mean"),
    ({"selection": lrgs.Threshold(-9, given="z")}, "selection: there is no covariate 'z'"),
    ({"y": 2 * X + 1}, "y_err: .*exactly on a line"),
    ({"y": np.c_[X**2, X**2 - X]}, "y: .*exact linear relation"),
    ({"x": X[:3], "y": Y[:3], "priors": lrgs.Priors.linmix()}, "priors: 3 .*too few points"),
    ({"x": "mas", "y": "T", "data": {"mass": X, "T": Y}}, "x: data has no.*Did you mean 'mass'"),
    ({"x": "mass"}, "x: .*pass data="),
    ({"x": pd.Series(X), "y": pd.Series(Y)[::-1]}, "x: its pandas index differs"),
    ({"upper_limit": np.ones(N)}, "y: 'y' has no detections"),
    ({"upper_limit": Y}, "upper_limit: a flag is neither"),
    ({"upper_limit": X > 0, "lower_limit": X > 0}, "both are set in row 0"),
    ({"y": np.column_stack([Y, Z]), "upper_limit": X > 0}, "upper_limit: has shape"),
    ({"selection": lrgs.Threshold(0)}, "selection: 'y'.*not above.*row 0"),
    ({"selection": lrgs.Threshold(-9, response="z")}, "selection: there is no response"),
    ({"selection": LOW, "upper_limit": X > 1}, "selection.*missing or a limit"),
    ({"selection": LOW, "population": lrgs.Uniform()}, "selection cannot be combined with Uniform"),
    ({"selection": LOW, "population": PROCESS, "x_err": 1}, "selection.*exact DirichletProcess"),
    ({"population": PROCESS}, "x_err.*exact covariate in row 0.*GaussianMixture"),
    ({"population": PROCESS, "x": None}, "DirichletProcess cannot be combined with x=None"),
    ({"population": lrgs.Uniform(), "x": spoil(X, 1, np.nan)}, "x: Uniform.*row 1"),
    (
        {"y_err": lrgs.TwoSided(spoil(np.ones(N), 2, -1), 1)},
        "y_err: minus: negative error in row 2",
    ),
    ({"x_err": lrgs.TwoSided(spoil(np.ones(N), 4, 0), 1, "median")}, "x_err: one side.*row 4"),
    ({"y": spoil(abs(Y), 3, 0), "log": "y"}, "y: 'y'.*log=.*value.*not positive.*row 3"),
    (
        {"y": spoil(abs(Y), 3, 0), "y_err": 1, "log": "y", "upper_limit": np.arange(N) == 3},
        "limit.*not positive.*row 3",
    ),
    ({"log": "z"}, "log: 'z' is not in x or y"),
    (
        {"y": (9 + Y / 9) * (X > 0), "upper_limit": X <= 0},
        "y: 'y': a limit is 0.*placeholder.*row 1",
    ),
    ({"upper_limit": np.zeros((N, 2))}, "upper_limit: has shape.*x_upper_limit"),
    ({"x_upper_limit": X > 1, "population": lrgs.Uniform()}, "x: Uniform.*row 6"),
    ({"cov": np.eye(N)}, "cov: has shape.*SharedError"),
    ({"y_err": np.eye(N)}, "y_err: has shape.*SharedError"),
    (
        {"shared": [lrgs.SharedError("y", cov=spoil(np.eye(N), (2, 5), 0.5))]},
        "shared: cov is not a cov.*row 2",
    ),
    ({"shared": [lrgs.SharedError("y", cov=np.eye(N) - 0.2)]}, "shared: cov is not positive.*row"),
    (
        {"shared": [lrgs.SharedError("y", spoil(Y, 1, np.nan))]},
        "shared: size.*not finite.*row 1",
    ),
    (
        {"shared": [lrgs.SharedError("y", 1, by=["a", None] * 5)]},
        "shared: by.*no label.*row 1",
    ),
    (
        {"shared": [lrgs.SharedError("y", 1)], "selection": LOW},
        "selection cannot be combined with shared",
    ),
    ({"relation": lrgs.BrokenLine}, "relation: must be BrokenLine.*brackets"),
    ({"relation": lrgs.Curve(lambda x: x[:, 0] * X)}, "relation: .*any number of rows"),
    ({"relation": lrgs.Curve(lambda x: pm.Deterministic("m", x))}, "relation: .*without naming"),
    ({"relation": lrgs.Polynomial(2), "priors": lrgs.Priors(slope=1)}, "a curve cannot.*Curve"),
    ({"labels": {"z": "$z$"}}, "labels: 'z' is not in x or y"),
    ({"objects": ["a", "b"]}, "objects: has 2 names"),
    ({"population": 3}, "population: must be GaussianMixture"),
    ({"relation": line, "outliers": True}, "relation cannot be combined with outliers"),
    ({"relation": line, "selection": LOW}, "relation cannot be combined with selection"),
    ({"relation": lambda x: 2 * x}, "relation.*distribution"),
    ({"relation": lambda x: pm.Normal("y", x, 1)}, "relation: must return an unnamed"),
    ({"priors": lrgs.Priors(slope="steep")}, "priors: slope: must be"),
    ({"priors": lrgs.Priors(slope=pm.Laplace.dist([0, 0], 1))}, "priors: slope: has shape"),
    ({"priors": lrgs.Priors(scatter=pm.Normal.dist())}, "priors: scatter needs a positive"),
    ({"priors": lrgs.Priors(intercept=pm.Normal.dist()), "intercept": False}, "intercept=False"),
    ({"priors": lrgs.Priors(x_scale=-1)}, "priors: x_scale"),
]


@pytest.mark.parametrize(("arguments", "message"), CASES, ids=[case[1] for case in CASES])
def test_model_refuses(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lrgs.model(**{"x": X, "y": Y, **arguments})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lrgs.GaussianMixture(0), "n_components"),
        (lambda: lrgs.GaussianMixture(2, [1, 2, 3]), "concentration"),
        (lambda: lrgs.DirichletProcess(shape=1), "both shape and rate"),
        (lambda: lrgs.InverseWishart([[1, 2], [2, 1]], 3), "positive definite"),
        (lambda: lrgs.Threshold(0, side="left"), "side"),
    ],
)
def test_descriptions_refuse(build, message):
    with pytest.raises(ValueError, match=message):
        build()

"""The warnings of errors that were computed from the values, and of misplaced limits and cuts."""

import re

import numpy as np
import pytest
from support.misread_tables import as_plain, counts, messages, share

import pymc_lrgs as lrgs
from validation import catalogues, surveys


def power_law(rng, n=300):
    x = rng.uniform(-1, 1, n)
    return x, 10 ** rng.normal(1 + 0.7 * x, 0.15)


def rates(rng):
    x, true = power_law(rng)
    exposure = rng.uniform(0.5, 1.5, len(x))
    found = rng.poisson(true * exposure)
    errors = np.sqrt(found.clip(1)) / exposure
    return {"x": x, "y": found / exposure, "y_err": errors.round(1), "log": "y"}


def exposures(rng, n=300, digits=6):
    """Counts over exposures of 1 to 20."""
    x, true = power_law(rng, n)
    exposure = 20 ** rng.random(n)
    found = rng.poisson(0.5 * true * exposure)
    y, errors = (np.round(each / exposure, digits) for each in (found, np.sqrt(found.clip(1))))
    return {"x": x, "y": y, "y_err": errors.clip(0.1), "log": "y"}


def varied_shares(rng, n=1500):
    x, true = power_law(rng, n)
    shares = rng.uniform(0.05, 0.3, n)
    y = true * rng.normal(1, shares)
    return {"x": x, "y": y, "y_err": shares * abs(y), "log": "y"}


def with_floor(rng):
    x, true = power_law(rng)
    y = rng.normal(true, np.hypot(1, 0.2 * true))
    return {"x": x, "y": y, "y_err": np.hypot(1, 0.2 * y), "log": "y"}


def linear(rng, bend=0, n=200):
    x = rng.uniform(-1, 1, n)
    y = rng.poisson(rng.normal(30 + 10 * x + bend * x**2, 3))
    return {"x": x, "y": y, "y_err": np.sqrt(y), "relation": lrgs.Polynomial(2) if bend else None}


def in_matrix(rng):
    data = linear(rng)
    cov = np.zeros((200, 2, 2))
    cov[:, 0, 0], cov[:, 1, 1] = 0.01, data["y"]
    return {"x": rng.normal(data["x"], 0.1), "y": data["y"], "cov": cov}


def several(rng):
    data = share(rng)
    x, y = (np.column_stack([data[k], rng.normal(size=300)]) for k in "xy")
    limited = y < [4, -1]
    y = np.where(limited, [4, -1], y)
    return {
        "x": x,
        "y": y,
        "y_err": abs(y) * [0.2, 0] + [0, 0.1],
        "upper_limit": limited,
        "log": "y0",
    }


def two_sided(rng):
    data = share(rng)
    return data | {"y_err": lrgs.TwoSided(1.02 * data["y_err"], 0.98 * data["y_err"])}


def luminosities(rng, n=300, cut=False):
    """A flux-limited sample with a constant error in flux."""
    x = rng.normal(0, 0.4, 400 * n)
    area = 30 * rng.random(400 * n) ** (2 / 3)
    y = rng.normal(10 ** rng.normal(x, 0.3), 0.2 * area)
    x, y, area = (each[np.flatnonzero(y > area)[:n]] for each in (x, y, area))
    selection = lrgs.Threshold(area) if cut else None
    return {"x": x, "y": y, "y_err": 0.2 * area, "log": "y", "selection": selection}


def between_distances(rng, near, far, n=20_000):
    """The same within a range of squared distances, which weakens the errors' trend."""
    x = rng.normal(0, 0.4, n)
    area = rng.uniform(near**1.5, far**1.5, n) ** (2 / 3)
    y = rng.normal(10 ** rng.normal(x, 0.3), 0.2 * area)
    return {"x": x[y > area], "y": y[y > area], "y_err": 0.2 * area[y > area], "log": "y"}


def as_covariate(data):
    names = {"x": "y", "y": "x", "y_err": "x_err", "upper_limit": "x_upper_limit"}
    return {names.get(k, k): v for k, v in data.items()} | {"log": data.get("log") and "x"}


def fixed_errors(rng, law, n=300):
    x, true = power_law(rng, n)
    errors = law(x)
    return {"x": x, "y": rng.normal(true, errors), "y_err": errors, "log": "y"}


def slight_share(rng, n=300):
    x, true = power_law(rng, n)
    y = true * rng.normal(1, 0.02, n)
    return {"x": x, "y": y, "y_err": 0.02 * y, "log": "y"}


def calibrated(rng, make, n=100):
    x = rng.uniform(1, 10, n)
    y = rng.normal(1 + 2 * x, 1.0)
    return {"x": x, "y": y, "y_err": 0.3, "shared": [make(x, y)]}


def shared_size(size, groups=1, variable="y"):
    def make(x, y):
        return lrgs.SharedError(variable, size(x, y), by=np.arange(len(x)) % groups)

    return lambda rng: calibrated(rng, make)


def shares_by_row(spread, n=100):
    def simulate(rng):
        shares = rng.uniform(0.05 - spread, 0.05 + spread, n)
        return calibrated(rng, lambda x, y: lrgs.SharedError("y", shares * y), n)

    return simulate


def moved_by_its_size(rng):
    """A sound size follows the values too, since it has moved them."""
    size = rng.uniform(0, 10, 100)
    data = calibrated(rng, lambda x, y: lrgs.SharedError("y", size))
    return data | {"y": data["y"] + 2 * size}


def shared_matrix(cov):
    return lambda rng: calibrated(rng, lambda x, y: lrgs.SharedError("y", cov=cov(x, y)))


def nearby(x):
    return np.exp(-abs(x - x[:, None]))


def survey(rng, quoted, varied=0.0, n=150):
    """It detects at 5 sigma."""
    x = rng.uniform(-0.5, 1.5, n)
    noise = 10 ** rng.normal(0, varied, n)
    y = rng.normal(10 ** rng.normal(x, 0.2), noise)
    missed = y < 5 * noise
    y = np.where(missed, quoted * noise, y)
    return {"x": x, "y": y, "y_err": noise, "upper_limit": missed, "log": "y"}


def logged(data):
    errors = data["y_err"] / data["y"] / np.log(10)
    return data | {"y": np.log10(data["y"]), "y_err": errors, "log": None}


def bare(data):
    return data | {"y_err": np.where(data["upper_limit"], np.nan, data["y_err"])}


def deeper_when_near(rng):
    data = survey(rng, 5, 0.1, 300)
    return bare(data | {name: data[name] * 10 ** data["x"] for name in ("y", "y_err")})


def cut_counts(rng, limit, rounded_first=True, exposure=1.0, n=600):
    """It keeps counts of 10 or more."""
    x = rng.exponential(0.29, 20 * n) - 0.7
    mean = 10 ** rng.normal(1 + x, 0.2)
    found = rng.poisson(mean) if rounded_first else rng.normal(mean, np.sqrt(mean))
    x = x[found >= 10][:n]
    y = found[found >= 10][:n].round()
    errors = lrgs.Proportional(np.sqrt(y) / exposure, 0.5)
    cut = lrgs.Threshold(limit / exposure)
    return {"x": x, "y": y / exposure, "y_err": errors, "log": "y", "selection": cut}


def rounded_magnitudes(rng):
    x = rng.uniform(0, 3, 4000)
    y = rng.normal(19 + x, 0.5).round(1)
    cut = lrgs.Threshold(19.5, side="below")
    return {"x": x[y <= 19.5], "y": y[y <= 19.5], "y_err": 0.1, "selection": cut}


def mirrored(data):
    return data | {"y": -data["y"], "lower_limit": data["upper_limit"], "upper_limit": None}


def censored(rng, values, limit):
    missed = values <= limit
    y = np.where(missed, limit, values)
    return {"x": rng.normal(size=len(y)), "y": y, "y_err": 0.1, "upper_limit": missed}


def arbitrary_limit_errors(rng):
    data = logged(survey(rng, 5, 0.2))
    return data | {"y_err": np.where(data["upper_limit"], 0.3, data["y_err"])}


ROOT = r"y_err=Proportional\(err, power=0.5\)"
FIVE = r"SharedError\('y', 0.0(5|4[89]|5[12]), relative=True\)"
SHARE = r"y_err=Proportional\(err, power=1\)"
MISREAD = {
    "counts": (counts, r"y_err=Counts\(\)"),
    "counts in x": (as_plain(catalogues.counts_in_x), r"x_err=Counts\(\)"),
    "a share": (share, SHARE),
    "a share with a cut": (as_plain(catalogues.share_of_y_with_cut), SHARE),
    "rounded rates": (rates, ROOT),
    "whole counts over exposures": (exposures, r"Pass y_err=Counts\(exposure"),
    "rounded rates over exposures": (lambda rng: exposures(rng, 1500, 1), ROOT + ".*distance"),
    "varied shares": (varied_shares, "If .*computed.*y_err=.*power=1.*distance"),
    "a floor": (with_floor, r"power=1, floor=(1|0\.9\d?)\)"),
    "no logarithm": (linear, ROOT),
    "a curve": (lambda rng: linear(rng, 60), ROOT),
    "a mean alone": (lambda rng: linear(rng) | {"x": None}, "the mean.*" + ROOT),
    "a matrix": (in_matrix, ROOT + ".*in place of the matrix"),
    "several variables and limits": (several, r"power=1\).*entry of y_err.*'y0'"),
    "two sides": (two_sided, SHARE + ".*two sides"),
    "a shared error too": (
        lambda rng: share(rng) | {"shared": [lrgs.SharedError("y", 0.02, relative=True)]},
        SHARE,
    ),
    "a calibration": (shared_size(lambda x, y: 0.05 * y), FIVE),
    "a rounded calibration": (
        shared_size(lambda x, y: (0.05 * y).round(2), 3),
        "0.0[45].*relative",
    ),
    "a coarsely rounded calibration": (shared_size(lambda x, y: (0.05 * y).round(1)), FIVE),
    "a large rounded calibration": (shared_size(lambda x, y: (0.4 * y).round(1)), "0.4, relative"),
    "nearly one share": (shares_by_row(0.005), FIVE),
    "shares that differ": (shares_by_row(0.02, 1000), FIVE),
    "a share beside a constant": (shared_size(lambda x, y: 2 + 0.02 * y), "0.02, relative"),
    "calibrations of pairs": (shared_size(lambda x, y: 0.05 * y, 50), FIVE),
    "a calibration of x": (shared_size(lambda x, y: 0.05 * x, 1, "x"), "'x', 0.05, relative"),
    "a calibration in a matrix": (
        shared_matrix(lambda x, y: 0.05**2 * np.outer(y, y) + 0.2 + 0.1 * np.eye(len(y))),
        FIVE,
    ),
    "a drifting calibration": (shared_matrix(lambda x, y: np.outer(y, y) * nearby(x) / 400), FIVE),
    "one depth": (lambda rng: survey(rng, 3), "^upper_limit.*at 3, .*only near [45]"),
    "one significance": (lambda rng: survey(rng, 3, 0.2), "3 sigma.*only near [45]"),
    "limits on x": (lambda rng: as_covariate(survey(rng, 3, 0.2)), "^x_upper_limit.*In x, enter"),
    "logarithms of one depth": (lambda rng: logged(survey(rng, 3)), "at 0.477"),
    "logarithms": (lambda rng: logged(survey(rng, 3, 0.2)), "seem to be logarithms"),
    "limits without errors": (lambda rng: bare(survey(rng, 3, 0.1, 300)), "no errors.*near [45]"),
    "their logarithms": (lambda rng: bare(logged(survey(rng, 3, 0.1, 300))), "no errors"),
    "a cut at the least count": (lambda rng: cut_counts(rng, 10), "equal the limit.* 9.5 as"),
    "a cut a step below it": (lambda rng: cut_counts(rng, 9), "9.5 as the limit"),
    "a cut on rates": (
        lambda rng: cut_counts(rng, 10, exposure=rng.uniform(1, 2, 600)),
        "0.95 times each limit",
    ),
    "a cut on rounded magnitudes": (rounded_magnitudes, "steps of 0.1,.* 19.55 as the limit"),
    "lower limits": (lambda rng: mirrored(logged(survey(rng, 3))), "^lower_limit.*at -0.477"),
}
SOUND = {
    "constant errors": lambda rng: fixed_errors(rng, lambda x: 1 + 0 * x),
    "varied errors": lambda rng: fixed_errors(rng, lambda x: rng.uniform(1, 2, 15), 15),
    "errors that follow x": lambda rng: fixed_errors(rng, lambda x: 2 * 10 ** (0.7 * x)),
    "a share of the true value": lambda rng: surveys.faint_fluxes(rng)[0],
    "luminosities": luminosities,
    "few luminosities": lambda rng: luminosities(rng, 30),
    "luminosities with a cut": lambda rng: luminosities(rng, cut=True),
    "luminosities in a shell": lambda rng: between_distances(rng, 1, 6),
    "luminosities out to a distance": lambda rng: between_distances(rng, 0, 3, 4000),
    "luminosities as x": lambda rng: as_covariate(luminosities(rng)),
    "a share too slight to matter": slight_share,
    "counts as such": lambda rng: catalogues.counts_in_y(rng)[0],
    "a share as such": lambda rng: catalogues.share_of_y_with_cut(rng)[0],
    "errors in dex": lambda rng: catalogues.dex_in_linear_units(rng)[0],
    "samples": lambda rng: catalogues.two_peaks(rng, 20)[0],
    "a relative size": lambda rng: calibrated(
        rng, lambda x, y: lrgs.SharedError("y", 0.05, relative=True)
    ),
    "a size under log": lambda rng: shared_size(lambda x, y: 0.05 * y)(rng) | {"log": "y"},
    "a size that has moved the values": moved_by_its_size,
    "a constant size": shared_size(lambda x, y: 0.5, 50),
    "a size from a model": shared_size(lambda x, y: 0.05 * np.polyval(np.polyfit(x, y, 1), x), 4),
    "a smooth size on x": shared_size(lambda x, y: 0.01 * x**2, 1, "x"),
    "a smooth matrix": shared_matrix(lambda x, y: np.outer(x, x) * nearby(x) / 100),
    "the threshold": lambda rng: survey(rng, 5),
    "varied thresholds": lambda rng: survey(rng, 5, 0.2),
    "logarithms of thresholds": lambda rng: logged(survey(rng, 5, 0.2)),
    "thresholds without errors": lambda rng: bare(survey(rng, 5, 0.1, 300)),
    "thresholds that follow x": deeper_when_near,
    "a cut between counts": lambda rng: cut_counts(rng, 9.5),
    "a cut before rounding": lambda rng: cut_counts(rng, 10, rounded_first=False),
    "arbitrary errors on limits": arbitrary_limit_errors,
    "whole numbers": lambda rng: censored(rng, rng.poisson(3, 500), 2),
    "their logarithms": lambda rng: censored(
        rng, np.log10(rng.poisson(3, 500).clip(1)), np.log10(2)
    ),
    "a limit near zero": lambda rng: censored(rng, rng.normal(0, 3, 100), 1e-3),
    "few limits": lambda rng: censored(rng, rng.normal(5, 1, 200), 3.2),
    "varied depths": lambda rng: censored(rng, rng.normal(5, 1, 200), rng.normal(4, 0.5, 200)),
}


@pytest.mark.parametrize("name", MISREAD)
def test_a_misreading_gets_one_warning(name):
    simulate, expected = MISREAD[name]
    (message,) = messages(simulate(np.random.default_rng(0)))
    assert re.search(expected, message)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_catalogue_gets_none(name):
    assert messages(SOUND[name](np.random.default_rng(0))) == []


@pytest.mark.parametrize("simulate", [linear, with_floor])
def test_the_remedy_as_printed_removes_the_warning(simulate):
    data = simulate(np.random.default_rng(1))
    remedy = re.search(r"Proportional\(.*?\)", messages(data)[0])[0]
    errors = eval(remedy, {"Proportional": lrgs.Proportional, "err": data["y_err"]})
    assert messages(data | {"y_err": errors}) == []


def test_placeholders_are_left_to_their_own_message():
    assert messages(survey(np.random.default_rng(0), 0) | {"log": None}) == []


def test_model_warns_at_the_users_line():
    with pytest.warns(UserWarning, match="enter the detection threshold") as caught:
        lrgs.model(**survey(np.random.default_rng(0), 3))
    assert [each.filename for each in caught if "threshold" in str(each.message)] == [__file__]

"""The shift and the remedy that the warning of computed errors quotes."""

import re

import numpy as np
from support.misread_tables import messages, share


def test_the_shift_is_in_the_sigma_of_the_whole_table():
    found = [messages(share(np.random.default_rng(0), n=n))[0] for n in (300, 30_000)]
    few, many = (float(re.search(r"roughly (\S+) sigma", each)[1]) for each in found)
    assert 7 < many / few < 14


def test_outliers_do_not_inflate_the_shift():
    rng = np.random.default_rng(6)
    x = rng.uniform(-1, 1, 1500)
    wild = rng.random(1500) < 0.08
    y = 10 ** rng.normal(x, np.where(wild, 0.8, 0.1)) * rng.normal(1, 0.2, 1500)
    (message,) = messages({"x": x, "y": y, "y_err": 0.2 * y, "log": "y", "outliers": True})
    # Sampling both readings moves the intercept by 8.5 sigma, and the scatter by under 1.
    assert 7 <= float(re.search(r"height by roughly (\S+) sigma", message)[1]) <= 10


def test_a_negative_value_under_log_gets_a_floor():
    data = share(np.random.default_rng(0))
    data["y"][data["y"].argmin()] *= -0.2
    (message,) = messages(data)
    assert "power=1, floor=" in message

"""The manual's recipes for set points and shrunken estimates, run as the page has them."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from support.fitting import fit
from support.monte_carlo import SIGMAS, sigmas_off
from support.paths import ROOT

import pymc_lrgs as lrgs

PAGE = ROOT / "docs" / "errors.md"


@pytest.mark.slow
def test_the_recipes_recover_the_slope_and_the_scatter():
    section = PAGE.read_text().split("## Set points and shrunken estimates")[1].split("\n## ")[0]
    quick = SimpleNamespace(model=lrgs.model, sample=lambda model: fit(model, 500, chains=1))
    names = {"np": np, "lrgs": quick, "rng": np.random.default_rng(1)}
    for code in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
        exec(code, names)
    for name, slope, scatter in [("set_points", 2, 4), ("unshrunk", 1, 0.5)]:
        assert sigmas_off(names[name], "slope", slope) < SIGMAS
        assert sigmas_off(names[name], "scatter", scatter) < SIGMAS

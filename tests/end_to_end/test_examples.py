"""The code of the README and the manual runs, as do the examples at reduced length."""

import re
import subprocess
import sys

import pytest
from support.paths import ROOT
from support.tables import outside_table

import pymc_lrgs

EXAMPLES = ROOT / "examples"
MANUAL = ROOT / "docs"
SHORT = ["--draws", "100"]


def run(arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "printed", "figures"),
    [
        ("quickstart", [], "slope[M_K, log_v]", 1),
        ("toy_model", SHORT, "DirichletProcess", 2),
        ("galaxy_clusters", SHORT, "40 simulated clusters", 3),
        ("galaxy_clusters", [*SHORT, "lovisari2020.tsv"], "120 Planck clusters", 3),
        ("upper_limits", SHORT, "upper_limit=: slope 1.", 1),
        ("many_fits", ["--fits", "4"], "4 simulated samples", 0),
        ("gibbs_vs_nuts", SHORT, "difference", 0),
        ("beyond_conjugacy", ["--draws", "300"], "LOO prefers the broken line", 1),
        ("subsamples", [], "slope_spread", 1),
    ],
)
def test_example(name, arguments, printed, figures, tmp_path):
    arguments = [outside_table(a) if a.endswith(".tsv") else a for a in arguments]
    assert printed in run([EXAMPLES / f"{name}.py", *arguments], tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == figures


def python_in(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in sorted(MANUAL.glob("*.md")) if python_in(page)], ids=lambda p: p.stem
)
def test_the_manual(page, tmp_path):
    assert "Traceback" not in run(["-c", python_in(page)], tmp_path)


def test_the_readme(tmp_path):
    printed = run(["-c", python_in(ROOT / "README.md")], tmp_path)
    assert "Sampling 4 chains" in printed and "slope[M_K, log_v]" in printed
    assert "tabular" in (tmp_path / "fit.tex").read_text() and (tmp_path / "fit.png").exists()


def test_the_api_page_lists_every_public_name():
    paths = re.findall(r"auto\w+:: (\S+)", (MANUAL / "api.md").read_text())
    listed = {path.removeprefix("pymc_lrgs.").split(".")[0] for path in paths}
    assert listed == set(pymc_lrgs.__all__)

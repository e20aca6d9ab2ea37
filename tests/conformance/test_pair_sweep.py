"""The sweep over pairs of features, in ``validation/pairs``."""

import subprocess
import sys
from dataclasses import fields, replace

import numpy as np
import pytest
from support.paths import ROOT

from pymc_lrgs.inputs import columns
from pymc_lrgs.parts.errors import stated_table
from validation.pairs import report
from validation.pairs.features import FEATURES, pair_names, survey_of
from validation.pairs.survey import Survey
from validation.pairs.telescope import simulate
from validation.pairs.trial import Settings, try_pair

PAIR = "correlated errors + gaps"


def test_a_sound_pair_is_right_and_a_planted_fault_is_caught(monkeypatch):
    assert try_pair(PAIR, Settings()).verdict.startswith("right")
    read = columns.read_variables

    def misread(reader, value, argument):
        """Put y too high by a third of its scatter, which no check of the residuals can see."""
        numbers = read(reader, value, argument)
        return replace(numbers, array=numbers.array + 0.07 * (argument == "y"))

    monkeypatch.setattr(columns, "read_variables", misread)
    faulty = try_pair(PAIR, Settings())
    assert faulty.full and faulty.worst == "height[y]"
    assert replace(faulty, failed_checks=[]).verdict == "off in silence"
    assert replace(faulty, failed_checks=["curvature"]).verdict == "off, with an alarm"


def test_only_the_package_s_own_refusal_counts_as_one(monkeypatch):
    assert try_pair("cut on y + pooled groups", Settings(200)).verdict == "refused"
    monkeypatch.setattr(stated_table, "combine_errors", lambda *_: np.ones(2) + np.ones(3))
    assert try_pair(PAIR, Settings(200)).verdict == "raised"


def test_a_pair_is_stopped_at_its_time_limit():
    assert try_pair(PAIR, Settings(20_000, seconds=0.01)).verdict == "out of time"


def test_a_sweep_resumes_from_its_file(tmp_path):
    names = ["cut on y + pooled groups", "cut on x + shared errors"]
    path = tmp_path / "pairs.jsonl"
    first = list(report.sweep(names[:1], Settings(200), path))
    both = list(report.sweep(names, Settings(200), path))
    assert both[1] == first[1] and both[-1][:2] == ("2 in all", "refused")
    assert len(path.read_text().splitlines()) == 2
    list(report.sweep(names[:1], Settings(200), path, again=True))
    assert len(path.read_text().splitlines()) == 3


def test_every_pair_makes_a_full_catalogue():
    assert {each.field for each in FEATURES.values()} == {each.name for each in fields(Survey)}
    for name in pair_names():
        table = simulate(np.random.default_rng(0), survey_of(name), 100).table
        assert {len(column) for column in table.values()} == {100}, name


@pytest.mark.slow
def test_the_simulator_imports_nothing_of_the_package():
    code = "import sys, validation.pairs.telescope; sys.exit('pymc_lrgs' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0

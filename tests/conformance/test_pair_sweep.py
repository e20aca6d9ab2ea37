"""The sweep over pairs of features, in ``validation/pairs``."""

import subprocess
import sys
from dataclasses import fields, replace

import numpy as np
import pytest
from support.paths import ROOT

from pymc_lrgs.inputs import columns
from pymc_lrgs.parts.errors import stated_table
from validation.pairs import report, trial
from validation.pairs.combinations import candidates
from validation.pairs.features import DEPENDENCES, FEATURES, pair_names, survey_of
from validation.pairs.outcome import FAILURES
from validation.pairs.survey import Survey
from validation.pairs.telescope import simulate
from validation.pairs.trial import Settings, try_features

PAIR = "correlated errors + gaps"
MORE_COMPONENTS = "Refit with `population=GaussianMixture(4)`."


@pytest.fixture
def misread_y(monkeypatch):
    """Put y too high by a third of its scatter, which no check of the residuals can see."""
    read = columns.read_variables

    def misread(reader, value, argument):
        numbers = read(reader, value, argument)
        return replace(numbers, array=numbers.array + 0.07 * (argument == "y"))

    monkeypatch.setattr(columns, "read_variables", misread)
    monkeypatch.setitem(trial.LENGTHS, "full", trial.LENGTHS["short"])
    return lambda: monkeypatch.setattr(columns, "read_variables", read)


def test_a_sound_pair_is_right():
    assert try_features(PAIR, Settings()).verdict.startswith("right")


@pytest.mark.parametrize(
    ("failed", "verdict"),
    [
        ({}, "off in silence"),
        ({"curvature": "Refit with `relation=Polynomial(2)`."}, "off, with an unrelated alarm"),
        ({"population fit": "x follows the size of the errors."}, "off, with an unrelated alarm"),
        ({"population fit": MORE_COMPONENTS}, "off after the advice"),
    ],
)
def test_no_alarm_excuses_a_planted_fault(misread_y, monkeypatch, failed, verdict):
    monkeypatch.setattr(trial, "_failed_checks", lambda *_: failed)
    faulty = try_features(PAIR, Settings(full=True))
    assert faulty.verdict == verdict and verdict in FAILURES
    assert faulty.fits[0].worst == "height[y]"


def test_advice_that_mends_the_fit_excuses_it(misread_y, monkeypatch):
    def mend_and_advise(*_):
        misread_y()
        return {"population fit": MORE_COMPONENTS}

    monkeypatch.setattr(trial, "_failed_checks", mend_and_advise)
    assert try_features(PAIR, Settings()).verdict == "off, and right after the advice"


def test_only_the_package_s_own_refusal_counts_as_one(monkeypatch):
    assert try_features("cut on y + pooled groups", Settings(200)).verdict == "refused"
    monkeypatch.setattr(stated_table, "combine_errors", lambda *_: np.ones(2) + np.ones(3))
    assert try_features(PAIR, Settings(200)).verdict == "raised"


def test_a_pair_is_stopped_at_its_time_limit():
    assert try_features(PAIR, Settings(20_000, seconds=0.01)).verdict == "out of time"


def test_a_sweep_takes_the_first_accepted_candidate_and_resumes_from_its_file(tmp_path):
    rows = [["cut on y + pooled groups", PAIR, "log + gaps"], ["cut on x + shared errors"]]
    path = tmp_path / "pairs.jsonl"
    first = list(report.sweep(rows[:1], Settings(200), path))
    both = list(report.sweep(rows, Settings(200), path))
    assert first[1][0] == PAIR and both[1] == first[1] and both[2][1] == "refused"
    assert len(path.read_text().splitlines()) == 3
    list(report.sweep(rows[1:], Settings(200), path, again=True))
    assert len(path.read_text().splitlines()) == 4


def test_every_pair_and_combination_makes_a_full_catalogue():
    named = {each.field for each in FEATURES.values()} | set(DEPENDENCES.values())
    assert named == {each.name for each in fields(Survey)}
    combinations = [name for row in candidates(0, 10) for name in row]
    for name in combinations:
        assert len(FEATURES.keys() & set(name.split(" + "))) in (3, 4)
    for name in pair_names() + combinations:
        table = simulate(np.random.default_rng(0), survey_of(name), 100).table
        assert {len(column) for column in table.values()} == {100}, name


def test_the_true_x_follow_the_groups_and_the_size_of_their_errors():
    def table_of(name):
        return simulate(np.random.default_rng(0), survey_of(name), 4000).table

    table = table_of("x follows errors")
    assert np.corrcoef(table["x"], np.log(table["x_err"]))[0, 1] < -0.5
    table = table_of("exact x + shared errors + x follows groups")
    by_survey = [table["x"][table["survey"] == label] for label in np.unique(table["survey"])]
    assert np.std([x.mean() for x in by_survey]) > 0.1
    assert np.std([np.log(x.std()) for x in by_survey]) > 0.2


@pytest.mark.slow
def test_the_simulator_imports_nothing_of_the_package():
    code = "import sys, validation.pairs.telescope; sys.exit('pymc_lrgs' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0

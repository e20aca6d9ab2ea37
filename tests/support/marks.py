"""Marks for the cases of a test."""

import pytest


def slow_except(cases, *quick):
    return [pytest.param(case, marks=[] if case in quick else pytest.mark.slow) for case in cases]

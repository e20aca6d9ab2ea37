"""Read the failures and the advice of a diagnosis."""

import numpy as np

import pymc_lrgs as lrgs
from validation import faults

NO_SCATTER = lrgs.Priors(scatter=0)


def failures(idata):
    table = lrgs.diagnose(idata).drop("convergence")
    return table.loc[~table["passed"], "advice"]


def advised(arguments, check):
    """Give a check's advice, and the arguments with that followed."""
    advice = faults.failed(arguments, np.random.default_rng(0))["advice"][check]
    return advice, faults.following(advice, arguments)


def failed(idata):
    table = lrgs.diagnose(idata)
    assert (table.loc[~table["passed"], "advice"] != "").all()
    return set(table.index[~table["passed"]])

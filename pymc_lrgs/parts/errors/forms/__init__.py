"""The forms that a measurement's error can take. Each is an `ErrorForm`, in a file of its own.

On the left is what the user passes as ``x_err`` or ``y_err``, and on the right is its form.

numbers                      `NormalError`
numbers, under ``log=``      `ScaledNormal` instead, if ``error_scale`` is fitted
TwoSided(center="split")     `SplitNormal`
TwoSided(center="median")    `ShiftedLogNormal`
TwoSided(center="peak")      `GrowingSides` if the errors grow with the value, or `SmoothSides`
Proportional                 `ProportionalError`
Counts                       `PoissonCounts`
"""

from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.parts.errors.forms.growing_sides import GrowingSides
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.forms.poisson import PoissonCounts
from pymc_lrgs.parts.errors.forms.proportional import ProportionalError
from pymc_lrgs.parts.errors.forms.scaled_normal import ScaledNormal
from pymc_lrgs.parts.errors.forms.shifted_log_normal import ShiftedLogNormal
from pymc_lrgs.parts.errors.forms.smooth_sides import SmoothSides
from pymc_lrgs.parts.errors.forms.split_normal import SplitNormal

# The order matters. An ``x_err`` or ``y_err`` is read by the first form whose ``describes`` accepts
# it, and a saved result by the first whose ``restored`` does. `NormalError` accepts anything.
# `GrowingSides` accepts what `SmoothSides` does, and gives that form to errors that do not grow.
FORMS: tuple[type[ErrorForm], ...] = (
    PoissonCounts,
    ProportionalError,
    GrowingSides,
    SmoothSides,
    ShiftedLogNormal,
    SplitNormal,
    ScaledNormal,
    NormalError,
)

"""The forms that a measurement's error can take, one to a file, and the one table of them."""

from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.parts.errors.forms.growing_sides import GrowingSides
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.forms.proportional import ProportionalError
from pymc_lrgs.parts.errors.forms.scaled_normal import ScaledNormal
from pymc_lrgs.parts.errors.forms.shifted_log_normal import ShiftedLogNormal
from pymc_lrgs.parts.errors.forms.smooth_sides import SmoothSides
from pymc_lrgs.parts.errors.forms.split_normal import SplitNormal

# The first that recognises an argument or a saved result takes it. The last takes anything.
FORMS: tuple[type[ErrorForm], ...] = (
    ProportionalError,
    GrowingSides,
    SmoothSides,
    ShiftedLogNormal,
    SplitNormal,
    ScaledNormal,
    NormalError,
)

"""The forms that a measurement's error can take, one to a file, and the one table of them."""

from ...data.error_form import ErrorForm
from .growing_sides import GrowingSides
from .normal import NormalError
from .proportional import ProportionalError
from .scaled_normal import ScaledNormal
from .shifted_log_normal import ShiftedLogNormal
from .smooth_sides import SmoothSides
from .split_normal import SplitNormal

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

"""Every difference between PyMC 5 and 6, and between ArviZ 0 and 1."""

import sys
import traceback
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.step_methods.compound import BlockedStep

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# ``arviz.InferenceData`` under PyMC 5, ``xarray.DataTree`` under PyMC 6.
Result = Any

# Forward draws are written in NumPy, which is fast enough for them.
warnings.filterwarnings("ignore", "Numba will use object mode to run lrgs_")


class ChainStep(BlockedStep):
    """A step that is told when a new chain begins."""

    def begin_chain(self, draws: int) -> None:
        """``draws`` is how many will follow tuning, or zero where PyMC does not say."""
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.begin_chain(0)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.rng = rng
        self.begin_chain(draws)


def model_being_assigned() -> pm.Model | None:
    """The model for which PyMC is choosing steps. ``competence`` is given only a variable."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "assign_step_methods":
            return frame.f_locals.get("model")
    return None


def random_variable(op: Any, *parents: Any) -> Any:
    rng = pytensor.shared(np.random.default_rng())
    return op.make_node(rng, None, *parents).default_output()


def make_result(groups: dict[str, xr.Dataset]) -> Result:
    if PYMC_6:
        return xr.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def group(result: Result, name: str) -> xr.Dataset | None:
    """One group of a result, or None if it has no such group."""
    found = getattr(result, name, None)
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def chain_statistics() -> Any:
    """What has ``ess``, ``rhat`` and ``mcse`` for a (chain, draw) array."""
    # Imported late, because PyMC 6 does not load ArviZ until it must.
    if PYMC_6:
        from arviz_stats.base import array_stats

        return array_stats
    import arviz

    return arviz

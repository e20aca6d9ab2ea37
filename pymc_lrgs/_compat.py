"""Every difference between PyMC 5 and 6, and between ArviZ 0 and 1."""

import inspect
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor import TensorVariable

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
# To record draws, PyMC 6 compiles a function by ``model.compile_fn``. PyMC 5 calls PyTensor itself.
TRACE_USES_COMPILE_FN = PYMC_6
# PyMC 6 compiles with Numba, which writes the interpreter's sizes into its code. PyMC 5 calls it
# from Python.
INTERPRETER_IS_COMPILED = PYMC_6
# The labels of ArviZ 1's summary are right only for some orders of the variables.
SUMMARY_DEPENDS_ON_ORDER = PYMC_6
# For LOO-PIT, ArviZ 1 needs a log likelihood of the response's name. ArviZ 0 takes the only one.
LOO_PIT_MATCHES_NAMES = PYMC_6

if TYPE_CHECKING or not PYMC_6:  # PyMC 6 puts off loading ArviZ, which is slow
    import arviz
if TYPE_CHECKING:
    Result: TypeAlias = arviz.InferenceData | xr.DataTree
else:
    Result = xr.DataTree if PYMC_6 else arviz.InferenceData
RandomSeed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None

# Forward draws are written in NumPy, which is fast enough for them.
warnings.filterwarnings("ignore", "Numba will use object mode to run lrgs_")


class ChainStep(BlockedStep):
    """A step whose ``setup_chain`` is called before each chain, under PyMC 5 as under PyMC 6."""

    def set_rng(self, rng: np.random.Generator) -> None:
        # PyMC 5 calls this method instead, and does not give the chain's length. 0 means unknown.
        self.setup_chain(rng, tune=0, draws=0)


# When PyMC chooses steps, it tells them neither the model nor the options of ``pm.sample``. So the
# next three functions look in its call. They only choose between samplers of one posterior. If a
# later PyMC hides the answer, that choice is the default one, or ``pm.sample`` raises an error.


def _argument_of(function: Callable[..., Any], name: str) -> Any:
    """Give an argument of the running call of one of PyMC's functions, or None if there is none."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code is code:
            return frame.f_locals.get(name)
    return None


def model_being_assigned() -> pm.Model | None:
    """Find the model for which PyMC is choosing steps, or give None."""
    model = _argument_of(assign_step_methods, "model")
    return model if hasattr(model, "free_RVs") else None


def nuts_options_given() -> bool:
    """Say whether PyMC is choosing steps for a ``pm.sample`` that was given options for NUTS."""
    options = _argument_of(pm.sample, "kwargs")
    return model_being_assigned() is not None and isinstance(options, dict) and "nuts" in options


def random_variable(op: pytensor.graph.Op, *parents: TensorVariable) -> TensorVariable:
    """Apply a random operation to its parents, with a generator of its own."""
    rng = pytensor.shared(np.random.default_rng())
    return op.make_node(rng, None, *parents).default_output()


def make_result(sections: dict[str, xr.Dataset]) -> Result:
    """Make a result from its sections, such as "posterior" and "sample_stats"."""
    return xr.DataTree.from_dict(sections) if PYMC_6 else arviz.InferenceData(**sections)


def arviz_attrs(sample_dims: Sequence[str]) -> dict[str, Any]:
    """Give the attributes that ArviZ puts on a new section, such as the time of its creation."""
    if not PYMC_6:
        return arviz.data.base.make_attrs()
    from arviz_base import make_attrs

    return make_attrs(sample_dims=sample_dims)


def result_section(result: Result, name: str) -> xr.Dataset | None:
    """Give one section of a result, such as "posterior", or None if it has none of that name."""
    section = getattr(result, name, None)
    return section.to_dataset() if isinstance(section, xr.DataTree) else section


def chain_statistics() -> Any:
    """Give the ArviZ object that has ``ess``, ``rhat`` and ``mcse`` for a (chain, draw) array."""
    if not PYMC_6:
        return arviz
    from arviz_stats.base import array_stats

    return array_stats


def pointwise_loo(log_likelihood: np.ndarray, efficiency: float) -> Any:
    """Give ArviZ's LOO of a (chain, draw, point) array, with this ratio of ESS to draws."""
    import arviz

    arrays = xr.Dataset({"y": (("chain", "draw", "point"), log_likelihood)})
    # The posterior is only a placeholder, since the ratio is passed as ``reff``.
    result = make_result({"posterior": arrays.isel(point=0), "log_likelihood": arrays})
    options = {} if PYMC_6 else {"scale": "log"}
    return arviz.loo(result, pointwise=True, reff=efficiency, **options)


def comparison_table(scores: dict[str, Any]) -> Any:
    """Give ArviZ's table of results of `pointwise_loo`, with all its digits."""
    import arviz

    return arviz.compare(scores, **({"round_to": "none"} if PYMC_6 else {}))

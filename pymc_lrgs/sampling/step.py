"""The PyMC step method."""

import logging
import pickle
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from pymc_lrgs._compat import ChainStep, RandomSeed, model_being_assigned, nuts_options_given
from pymc_lrgs.capacity import check_trace
from pymc_lrgs.graph.conjugacy import StepAssignment, read_model
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import STATISTICS, joint_statistics
from pymc_lrgs.sampling.coupled_block import coupled_blocks_of
from pymc_lrgs.sampling.hierarchical import HyperparameterMove
from pymc_lrgs.sampling.stepper import Stepper
from pymc_lrgs.waiting import reporting

_log = logging.getLogger("pymc.lrgs")


def _log_assignment(reading: StepAssignment, taken: set[str]) -> None:
    _log.info(
        f"LRGSGibbs takes {', '.join(sorted(taken)) or 'nothing'}. Left to NUTS or another step: "
        f"{reading.reasons}. NUTS may compile for a minute, and then be 10 to 1,000 times slower."
    )


@dataclass_state
class GibbsState(StepMethodState):
    tune: bool
    progress: bytes


class LRGSGibbs(ChainStep):
    """The Gibbs sampler, as a step method for ``pm.sample``.

    In each regression of the model, it takes the variables whose prior and children it knows. It
    also takes a few of your own, such as the parameters of a `Curve` or a slope that is tied,
    unless you give ``pm.sample`` options for NUTS. PyMC gives the rest to NUTS. Tuning chooses how
    many sweeps make one draw.

    Parameters
    ----------
    vars : list of model variables, optional
        Sample only these. One that it cannot take is an error.
    collapse : bool
        Also move the parameters with the true values integrated out. False gives the sampler of
        Mantz (2016) alone, which has the same posterior and mixes more slowly.
    model : pymc.Model, optional
        Needed outside a ``with`` block.
    rng, initial_point, compile_kwargs
        As for PyMC's own step methods.
    blocked : bool
        Must be True. The variables are always moved together.
    """

    name = "lrgs_gibbs"
    stats_dtypes_shapes: ClassVar[dict] = {name: (kind, []) for name, kind in STATISTICS.items()}
    _state_class = GibbsState
    default_tune_steps = 300  # PyMC 6 asks for this

    def __init__(
        self,
        vars: Sequence[TensorVariable] | TensorVariable | None = None,
        *,
        collapse: bool = True,
        model: pm.Model | None = None,
        rng: RandomSeed = None,
        initial_point: Values | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if blocked not in (None, True):
            raise ValueError(
                "blocked: LRGSGibbs always moves its variables together. Leave it out."
            )
        model, wanted = pm.modelcontext(model), None
        if vars is not None:
            value_vars = get_value_vars_from_user_vars(vars, model)
            wanted = {model.values_to_rvs[value].name for value in value_vars}
        self.collapse, self.rng = collapse, get_random_generator(rng)
        with reporting("Setting up the sampler"):
            self._assign(model, wanted, compile_kwargs, trace=True)
        # It is kept until ``pm.sample`` begins, which may yet ask for NUTS.
        is_traced = any(stepper.coupled.traced for stepper in self._steppers)
        self._reassign = (model, wanted, compile_kwargs) if is_traced and not wanted else None

    def _assign(
        self, model: pm.Model, wanted: set[str] | None, options: dict[str, Any] | None, trace: bool
    ) -> None:
        """Choose its variables, and compile what they need."""
        reading = read_model(model, wanted, trace)
        hyperparameters = {rv.name: model.rvs_to_values[rv].name for rv in reading.hyperparameters}
        taken = reading.sampled | set(hyperparameters)
        refused = {n: why for n, why in reading.refused.items() if n not in hyperparameters}
        if name := min(refused.keys() & (wanted or ()), default=None):
            raise ValueError(
                f"LRGSGibbs cannot sample {name}: {refused[name]}. With "
                "pm.sample(step=LRGSGibbs()) it takes what it can, and NUTS takes the rest."
            )
        if refused:
            _log_assignment(reading._replace(refused=refused), taken)
        self._vars = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name in taken]
        self._steppers = [
            Stepper(each, self.collapse) for each in coupled_blocks_of(model, reading)
        ]
        outputs: list[TensorVariable] = []
        for coupled in (stepper.coupled for stepper in self._steppers):
            # Compile the kernels here, so that parallel chains do not each do so.
            coupled.new_chains(np.random.default_rng(0), collapse=self.collapse)
            for mapping in coupled.maps:
                outputs += [] if coupled.traced else mapping.varying.values()
                # Only the names need be pickled.
                mapping.varying = {} if coupled.traced else dict.fromkeys(mapping.varying)
        start = model.initial_point(0) if hyperparameters else {}
        self._hyperparameter_sizes = {name: start[name].size for name in hyperparameters.values()}
        if hyperparameters:
            outputs.append(model.logp(reading.hyperparameters))
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"} | (options or {})
        self._compiled = model.compile_fn(outputs, **options) if outputs else None
        self.setup_chain(self.rng, tune=0, draws=0)

    @property
    def vars(self) -> list[TensorVariable]:
        """The value variables that it samples."""
        # PyMC refuses options for a step that has no variables, so NUTS must then get its share.
        if self._reassign and nuts_options_given():
            arguments, self._reassign = self._reassign, None
            self._assign(*arguments, trace=False)
        return self._vars

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reassign": None}

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Forget any earlier chain. ``draws`` will follow tuning, and is zero if unknown."""
        numbers = sum(stepper.coupled.numbers_per_draw for stepper in self._steppers)
        check_trace(draws * numbers, "Take fewer draws.")
        self.rng, self.tune, self._planned, self._last_point = rng, True, draws, b""
        self._hyper_move = HyperparameterMove(self._hyperparameter_sizes)
        for stepper in self._steppers:
            stepper.reset()

    @property
    def progress(self) -> bytes:
        """Pickle the state of the chains. PyMC reads and sets this for ``sampling_state``."""
        snapshots = [stepper.snapshot() for stepper in self._steppers]
        return pickle.dumps((self._planned, self._last_point, self._hyper_move, snapshots))

    @progress.setter
    def progress(self, saved: bytes) -> None:
        self._planned, self._last_point, self._hyper_move, snapshots = pickle.loads(saved)
        for stepper, snapshot in zip(self._steppers, snapshots, strict=True):
            stepper.restore(snapshot)

    def _evaluate(self, point: Values) -> tuple[float, list[Values]]:
        """Give the hyperparameters' log prior, and each regression's ``varying`` inputs."""
        found = iter(self._compiled(point) if self._compiled else ())
        names = [stepper.coupled.maps[0].varying for stepper in self._steppers]
        varying = [{name: next(found) for name in own} for own in names]
        return float(next(found, 0.0)), varying

    def step(self, point: Values) -> tuple[Values, list[dict[str, float]]]:
        """Move any hyperparameters, and then make one draw of each regression."""
        # Varying inputs may use data that ``pm.set_data`` has changed, so they are always reread.
        stale = self._compiled is not None or _bytes(point) != self._last_point
        for stepper in self._steppers:
            if stepper.coupled.refresh():
                stepper.reset()
            stale |= stepper.sampler is None or stepper.sampler.tuning.active != self.tune
        # A chain that starts now is moved away from the point, so the hyperparameters must wait.
        move_hyper = self._hyperparameter_sizes and all(each.sampler for each in self._steppers)
        if stale:
            for stepper, varying in zip(self._steppers, self._evaluate(point)[1], strict=True):
                stepper.move_to(point, varying, self.tune, self.rng)
        point, statistics = dict(point), []
        if move_hyper:
            self._hyper_move.move(point, self._steppers, self._evaluate, self.rng, self.tune)
        for stepper in self._steppers:
            values, own = stepper.next_draw(self._planned)
            point.update(values)
            statistics.append(own)
        self._last_point = _bytes(point)
        return point, [joint_statistics(statistics)]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Leave plain ``pm.sample()`` to NUTS, except for the exact Dirichlet process."""
        if not getattr(getattr(var.owner, "op", None), "gibbs_only", False):
            return Competence.INCOMPATIBLE
        model = model_being_assigned()
        refused = model is not None and var.name in read_model(model, trace=False).refused
        return Competence.INCOMPATIBLE if refused else Competence.IDEAL


def _bytes(point: Values) -> bytes:
    return b"".join([value.tobytes() for value in point.values()])


# First, because PyMC breaks ties by order.
STEP_METHODS.insert(0, LRGSGibbs)

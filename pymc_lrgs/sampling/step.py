"""The PyMC step method."""

import logging
import pickle
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from .._compat import ChainStep, model_being_assigned
from ..capacity import check_trace
from ..graph.conjugacy import read_model
from ..kernels.chain import STATISTICS, Chain, joint_statistics
from ..parameters import Values
from .parameter_map import ParameterMap
from .pooling import Pooling
from .stepper import Stepper

_log = logging.getLogger("pymc.lrgs")


def _describe(taken: list[Any], refused: dict[str, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in refused.items():
        by_reason.setdefault(reason, []).append(name)
    rest = "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())
    names_taken = ", ".join(sorted(rv.name for rv in taken)) or "nothing"
    return f"LRGSGibbs takes {names_taken}. Left to NUTS or another step: {rest}."


@dataclass_state
class GibbsState(StepMethodState):
    tune: bool
    progress: bytes


class LRGSGibbs(ChainStep):
    """The Gibbs sampler, as a step method for ``pm.sample``.

    In each regression of the model, it takes the variables whose prior and children it knows, and
    PyMC gives the rest to NUTS. Tuning chooses how many sweeps make one draw.

    Parameters
    ----------
    vars : list of model variables, optional
        Sample only these. One that is not conjugate is an error.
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
    stats_dtypes_shapes: ClassVar[Any] = {name: (kind, []) for name, kind in STATISTICS.items()}
    _state_class = GibbsState

    def __new__(cls, *args: Any, **options: Any) -> "LRGSGibbs":
        if options.get("blocked") not in (None, True):
            raise ValueError(
                "blocked: LRGSGibbs always moves its variables together. Leave it out."
            )
        return super().__new__(cls, *args, **options)

    def __init__(
        self,
        vars: Any = None,
        *,
        collapse: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        wanted = None
        if vars is not None:
            wanted = {
                model.values_to_rvs[v].name for v in get_value_vars_from_user_vars(vars, model)
            }
        reading = read_model(model, wanted)
        taken, pooling = reading.taken + reading.pooling, {rv.name for rv in reading.pooling}
        refused = {name: why for name, why in reading.refused.items() if name not in pooling}
        for name in sorted((wanted or set()) & set(refused)):
            raise ValueError(
                f"LRGSGibbs cannot sample {name}: {refused[name]}. With "
                "pm.sample(step=LRGSGibbs()) it takes what it can, and NUTS takes the rest."
            )
        if refused:
            _log.info(_describe(taken, refused))
        self.vars = [model.rvs_to_values[rv] for rv in model.free_RVs if rv in taken]
        self.collapse, self.rng = collapse, get_random_generator(rng)
        self._steppers = [
            Stepper(ParameterMap(model, each), collapse) for each in reading.regressions
        ]
        expressions: list[Any] = []
        for mapping in (stepper.mapping for stepper in self._steppers):
            # Here, so that parallel chains do not each compile.
            Chain(mapping.problem, np.random.default_rng(0), collapse)
            expressions += mapping.varying.values()
            mapping.varying = dict.fromkeys(mapping.varying)
        start = model.initial_point(0) if pooling else {}
        names = [model.rvs_to_values[rv].name for rv in reading.pooling]
        self._sizes = {name: start[name].size for name in names}
        if pooling:
            expressions.append(model.logp(reading.pooling))
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"} | (compile_kwargs or {})
        self._compiled = model.compile_fn(expressions, **options) if expressions else None
        self.begin_chain(0)

    def begin_chain(self, draws: int) -> None:
        numbers = sum(stepper.mapping.numbers_per_draw for stepper in self._steppers)
        check_trace(draws * numbers, "Take fewer draws.")
        self.tune, self._planned, self._last_point = True, draws, b""
        self._pooling = Pooling(self._sizes)
        for stepper in self._steppers:
            stepper.reset()

    @property
    def progress(self) -> bytes:
        """The chains' part of ``sampling_state``."""
        snapshots = [stepper.snapshot() for stepper in self._steppers]
        return pickle.dumps((self._planned, self._last_point, self._pooling, snapshots))

    @progress.setter
    def progress(self, saved: bytes) -> None:
        self._planned, self._last_point, self._pooling, snapshots = pickle.loads(saved)
        for stepper, snapshot in zip(self._steppers, snapshots, strict=True):
            stepper.restore(snapshot)

    def _evaluate(self, point: Values) -> tuple[float, list[Values]]:
        """The log prior of any variables that pool, and what varies in each regression."""
        found = iter(self._compiled(point) if self._compiled else ())
        varying = [{name: next(found) for name in each.mapping.varying} for each in self._steppers]
        return float(next(found, 0.0)), varying

    def step(self, point: Values) -> tuple[Values, list[dict[str, Any]]]:
        moved = _bytes(point) != self._last_point
        for stepper in self._steppers:
            if stepper.mapping.refresh():
                stepper.reset()
            moved |= stepper.chain is None or stepper.chain.tuning != self.tune
        # A chain that is about to start will be moved away from the point.
        pools = bool(self._sizes) and all(stepper.chain for stepper in self._steppers)
        # Data that the expressions of other steps' variables use may have changed as well.
        if moved or self._compiled:
            for stepper, varying in zip(self._steppers, self._evaluate(point)[1], strict=True):
                stepper.move_to(point, varying, self.tune, self.rng)
        point, statistics = dict(point), []
        if pools:
            self._pooling.move(point, self._steppers, self._evaluate, self.rng, self.tune)
        for stepper in self._steppers:
            values, own = stepper.next_draw(self._planned)
            point.update(values)
            statistics.append(own)
        self._last_point = _bytes(point)
        return point, [joint_statistics(statistics)]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        # Plain pm.sample() means NUTS, except for the exact Dirichlet process.
        if not getattr(getattr(var.owner, "op", None), "gibbs_only", False):
            return Competence.INCOMPATIBLE
        model = model_being_assigned()
        refused = model is not None and var.name in read_model(model).refused
        return Competence.INCOMPATIBLE if refused else Competence.IDEAL


def _bytes(point: Values) -> bytes:
    return b"".join([value.tobytes() for value in point.values()])


# First, because PyMC breaks ties by order.
STEP_METHODS.insert(0, LRGSGibbs)

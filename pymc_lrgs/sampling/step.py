"""The PyMC step method."""

import logging
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from .._compat import ChainStep
from ..capacity import check_trace
from ..graph.conjugacy import Reading, read_model
from ..kernels.chain import STATISTICS, Chain
from ..parameters import Values
from .bridge import Bridge
from .starts import start_chain
from .tuning import TunedChain

_log = logging.getLogger("pymc.lrgs")
_MOST_AHEAD = 128


def _describe(reading: Reading) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in reading.refused.items():
        by_reason.setdefault(reason, []).append(name)
    rest = "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())
    taken = ", ".join(sorted(reading.taken)) or "nothing"
    return f"LRGSGibbs takes {taken}. Left to NUTS or another step: {rest}."


class LRGSGibbs(ChainStep):
    """The Gibbs sampler, as a step method for ``pm.sample``.

    It takes the variables whose prior and children it knows, and PyMC gives the rest to NUTS.
    Tuning chooses how many sweeps make one draw.

    Parameters
    ----------
    vars : list of model variables, optional
        Sample only these. One that is not conjugate is an error.
    collapse : bool
        Also move the parameters with the true values integrated out. False gives the sampler of
        Mantz (2016) alone, which has the same posterior and mixes more slowly.
    model : pymc.Model, optional
        Needed outside a ``with`` block.
    rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.
    """

    name = "lrgs_gibbs"
    stats_dtypes_shapes: ClassVar[Any] = {name: (kind, []) for name, kind in STATISTICS.items()}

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
        for name in sorted((wanted or set()) & set(reading.refused)):
            raise ValueError(
                f"LRGSGibbs cannot sample {name}: {reading.refused[name]}. With "
                "pm.sample(step=LRGSGibbs()) it takes what it can, and NUTS takes the rest."
            )
        if reading.refused:
            _log.info(_describe(reading))
        self.vars = [
            model.rvs_to_values[rv] for rv in model.free_RVs if rv in reading.taken.values()
        ]
        self.collapse, self.rng = collapse, get_random_generator(rng)
        self._bridge = Bridge(model, reading) if reading.taken else None
        self._varying_names: list[str] = []
        if self._bridge is not None:
            # Here, so that parallel chains do not each compile.
            Chain(self._bridge.problem, np.random.default_rng(0), collapse)
            varying, self._bridge.varying = self._bridge.varying, {}
            if varying:
                self._varying_names = list(varying)
                self._evaluate_varying = model.compile_fn(
                    list(varying.values()),
                    inputs=model.value_vars,
                    on_unused_input="ignore",
                    **(compile_kwargs or {}),
                )
        self.begin_chain(0)

    def begin_chain(self, draws: int) -> None:
        if self._bridge is not None:
            check_trace(draws * self._bridge.numbers_per_draw, "Take fewer draws.")
        self.tune, self._planned = True, draws
        self._chain: TunedChain | None = None
        self._last_point = b""
        self._ahead: list[tuple[Values, dict[str, Any]]] = []  # draws in hand, the next one last
        self._batch = 1

    def __getstate__(self) -> dict[str, Any]:
        # A chain holds memory addresses, and each process starts its own.
        return {**vars(self), "_chain": None}

    def _values(self, bridge: Bridge, point: Values) -> Values:
        others = dict(bridge.fixed)
        if self._varying_names:
            others.update(zip(self._varying_names, self._evaluate_varying(point), strict=True))
        own = {name: np.asarray(point[key]) for name, key in bridge.value_names.items()}
        return bridge.constrain(own, others)

    def _prepare(self, bridge: Bridge, point: Values) -> TunedChain:
        """Bring the chain to this point, starting it or ending its tuning if it is time."""
        values, chain = self._values(bridge, point), self._chain
        if chain is None:
            movable = bridge.at_their_start(values)
            chain = start_chain(bridge, values, movable, self.rng, collapse=self.collapse)
            self._chain, chosen = chain, len(movable) < len(bridge.laws)
        else:
            chain.load(values)
            chosen = True
        if chain.tuning and not self.tune:
            chain.stop_tuning()
            if chosen:
                chain.load(values)
        return chain

    def _draw_ahead(self, bridge: Bridge, chain: TunedChain) -> None:
        """While no other step moves the point, draws are made in growing batches."""
        rows = (
            chain.tune(self._batch)
            if chain.tuning
            else chain.draw(self._batch, self._planned, strict=True)
        )
        self._batch = min(2 * self._batch, _MOST_AHEAD)
        rows = rows[::-1]
        columns = {}
        for name, values in bridge.unconstrain(chain.split(rows, bridge.laws)).items():
            block = values.astype(bridge.laws[name].dtype, order="C")
            # The ellipsis keeps a scalar an array, as PyMC needs.
            columns[bridge.value_names[name]] = [block[i, ...] for i in range(len(block))]
        statistics = np.column_stack(list(chain.split(rows, STATISTICS).values())).tolist()
        self._ahead = [
            (dict(zip(columns, values, strict=False)), dict(zip(STATISTICS, row, strict=False)))
            for row, *values in zip(statistics, *columns.values(), strict=True)
        ]

    def step(self, point: Values) -> tuple[Values, list[dict[str, Any]]]:
        bridge, chain = self._bridge, self._chain
        if bridge is None:
            return point, [dict.fromkeys(STATISTICS, 0)]
        if chain is None or chain.tuning != self.tune or _bytes(point) != self._last_point:
            chain, self._ahead, self._batch = self._prepare(bridge, point), [], 1
        if not self._ahead:
            self._draw_ahead(bridge, chain)
        values, statistics = self._ahead.pop()
        point = {**point, **values}
        self._last_point = _bytes(point)
        return point, [statistics]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        # Plain pm.sample() means NUTS, except for the exact Dirichlet process.
        gibbs_only = getattr(getattr(var.owner, "op", None), "gibbs_only", False)
        return Competence.IDEAL if gibbs_only else Competence.INCOMPATIBLE


def _bytes(point: Values) -> bytes:
    return b"".join([value.tobytes() for value in point.values()])


# First, because PyMC breaks ties by order.
STEP_METHODS.insert(0, LRGSGibbs)

"""Translate between one regression's variables in a PyMC model and a chain's parameters."""

import operator

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_lrgs.graph.conjugacy import Regression
from pymc_lrgs.graph.distributions.base import fixed_inputs
from pymc_lrgs.graph.tensors import is_known, value_of
from pymc_lrgs.mcmc.problem import Problem, covariates_to_move
from pymc_lrgs.parameters import Values


class SharedData:
    """Watches variables that ``pm.set_data`` may change."""

    def __init__(self, variables: list[SharedVariable]) -> None:
        self._variables = variables
        self.note()

    def contents(self) -> list[np.ndarray]:
        return [each.get_value(borrow=True, return_internal_type=True) for each in self._variables]

    def note(self) -> None:
        self._seen = self.contents()

    def has_changed(self) -> bool:
        return bool(self._variables) and not all(map(operator.is_, self.contents(), self._seen))


class ParameterMap:
    """Converts values between PyMC's unconstrained space, the user's units and standard units.

    The chain samples the variables in ``priors``. Its other inputs are ``fixed``, or ``varying``
    with variables that it does not sample. No reference to the model is kept, so it pickles fast.
    """

    def __init__(self, model: pm.Model, regression: Regression, linked: bool = False) -> None:
        taken = regression.sampled
        self.prefix, self._linked = regression.prefix, linked
        self.measurements = regression.measurements
        self._priors = {name: vars(dist) for name, dist in regression.priors.items()}
        others = regression.other_inputs(model)
        if unknown := [name for name, variable in others.items() if not is_known(variable)]:
            replaced = model.replace_rvs_by_values([others[name] for name in unknown])
            others.update(zip(unknown, replaced, strict=True))
        self._known = fixed_inputs(others)
        self.varying = {n: v for n, v in others.items() if n not in self._known}
        inputs = graph_inputs(self._known.values())
        self._data = SharedData([each for each in inputs if isinstance(each, SharedVariable)])
        self._taken = set(taken)
        self._read()
        self.parameters = self.problem.spec.parameters
        self.priors = {name: regression.priors[name] for name in self.problem.free}
        self.value_names = {name: model.rvs_to_values[taken[name]].name for name in self.priors}

    def _read(self) -> None:
        measurements = self.measurements
        known = {name: value_of(variable) for name, variable in self._known.items()}
        spec = measurements.spec_with(known)
        self.fixed: Values = {n: v for n, v in known.items() if n not in ("measured", "error_cov")}
        self.problem = Problem(
            spec=spec,
            free=tuple(name for name in spec.parameters if name in self._taken),
            priors=self._priors,
            moved_covariates=covariates_to_move(spec),
            has_traced_inputs=self._linked,
        )

    def refresh(self) -> bool:
        """Read the fixed values again if ``pm.set_data`` has changed one, and say if it has."""
        if not self._data.has_changed():
            return False
        self._read()  # first, so that values which it refuses are refused every time
        self._data.note()
        return True

    @property
    def numbers_per_draw(self) -> int:
        """Count the numbers in one draw of a trace, where each variable is also unconstrained."""
        sizes = sum(dist.start.size for dist in self.priors.values())
        # Each point has a probability for every scatter component but the first.
        by_point = (self.problem.n_scatter_components - 1) * self.problem.spec.table.n
        return 2 * sizes + by_point

    def unconstrain(self, standard: Values) -> Values:
        """Convert from standard units, with any leading axes, to the values of a PyMC point."""
        priors = {name: self.priors[name] for name in standard}
        return {
            name: standard[name].astype(dist.dtype)
            if dist.transform is None
            else dist.transform.from_standard(standard[name])
            for name, dist in priors.items()
        }

    def with_fixed_entries(self, values: Values) -> Values:
        """Overwrite the entries of coefficients that the user fixed or tied to a variable."""
        names = [name for name in self.priors if f"{name}_fixed" in values]
        return values | {name: self.priors[name].with_fixed(values[name], values) for name in names}

    def in_user_units(self, standard: Values, varying: Values | None = None) -> Values:
        """Convert from standard units, with any leading axes, and add the other inputs."""
        values, scaling = self.fixed | (varying or {}), self.problem.scaling
        for name, dist in self.priors.items():
            center, scale = self.parameters[name].center_and_scale(scaling)
            values[name] = (center + scale * standard[name]).astype(dist.dtype, copy=False)
        if self.problem.centred and {"slope", "intercept"} <= set(values):
            values["intercept"] -= (values["slope"] * scaling.x_center).sum(axis=-1)
        return self.with_fixed_entries(values)

    def constrain(self, unconstrained: Values, others: Values) -> Values:
        """Convert from the values of a PyMC point to the user's units, and add ``others``."""
        values = dict(others)
        for name in sorted(unconstrained, key="intercept".__eq__):  # last, as it needs the slope
            dist = self.priors[name]
            if dist.transform is None:
                values[name] = unconstrained[name].astype(dist.dtype)
            else:
                values[name] = dist.transform.constrain(unconstrained[name], values)
        return values

    def starting_values(self, varying: Values) -> Values:
        starts = {name: dist.start for name, dist in self.priors.items()}
        values = self.with_fixed_entries(self.fixed | varying | starts)
        return values | {name: dist.starting_value(values) for name, dist in self.priors.items()}

    def at_default_start(self, values: Values) -> list[str]:
        """List the variables at their default starting values, which ``initvals`` left alone."""
        starts = {name: dist.starting_value(values) for name, dist in self.priors.items()}
        return [
            name
            for name, start in starts.items()
            if np.allclose(values[name], start, rtol=0, atol=1e-9 * abs(start).max())
        ]

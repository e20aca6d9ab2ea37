"""Translate between one regression's variables in a PyMC model and a chain's parameters.

A variable has three forms. The kernels work in *standard units*. The model and its results are in
*fit units*, where value = center + scale * standard value. A PyMC point holds its *unconstrained*
form, which is what the transform of its prior gives.

Variables are named by their role in the regression, such as "slope", without the model's prefix.

An *input* is a quantity that the regression reads and the chain does not sample, such as a fixed
parameter or a prior's mean. The input ``slope_fixed`` holds the entries of ``slope`` that the user
fixed or tied, and likewise for other coefficients. Here a *PyMC point* is a dict of unconstrained
values, and not an object of the table.

The intercept is an exception to the formula for fit units. If the problem is ``centred``, the
chain's intercept is the line's value at ``x_center``, so slope . x_center is subtracted as well.
``has_traced_inputs`` says that some inputs are functions of traced variables.
"""

import operator

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_lrgs.graph.distributions.base import fixed_inputs
from pymc_lrgs.graph.regression import Regression
from pymc_lrgs.graph.tensors import is_known, value_of
from pymc_lrgs.mcmc.problem import Problem, covariates_to_move
from pymc_lrgs.parameters import Values

_IN_THE_TABLE = ("measured", "error_cov")  # inputs that a chain reads from its spec
# A value within this share of its start has only been rounded, by a transform and its inverse.
_START_TOLERANCE = 1e-9
NEW_STEP = "Make a new LRGSGibbs() after pm.set_data."


class SharedData:
    """Watches variables that ``pm.set_data`` may change."""

    def __init__(self, variables: list[SharedVariable]) -> None:
        self._variables = variables
        self.mark_as_seen()

    def contents(self) -> list[np.ndarray]:
        """Give the variables' arrays, without copying them."""
        return [
            variable.get_value(borrow=True, return_internal_type=True)
            for variable in self._variables
        ]

    def mark_as_seen(self) -> None:
        self._seen = self.contents()

    def has_changed(self) -> bool:
        """Say whether any array has been replaced. This is asked at every draw, so must be fast.

        A new shape is refused, since the kernels' arrays and formulas were laid out for the old.
        """
        if not self._variables:
            return False
        contents = self.contents()
        if all(map(operator.is_, contents, self._seen)):
            return False
        for variable, new, old in zip(self._variables, contents, self._seen, strict=True):
            if np.shape(new) != np.shape(old):
                raise ValueError(
                    f"{variable.name}: has the shape {np.shape(new)}, but had {np.shape(old)} when "
                    f"this step was made. {NEW_STEP}"
                )
        return True


class ParameterMap:
    """One regression's variables. It keeps no reference to the model, so that it pickles fast.

    Attributes
    ----------
    priors
        The prior of each variable that the chain samples.
    value_names
        The name of each of those in a PyMC point.
    fixed
        The value of each input that is known, in fit units.
    varying
        The graph of each input that depends on variables which the chain does not sample.
    problem
        What the chain is asked to sample.
    """

    def __init__(
        self, model: pm.Model, regression: Regression, has_traced_inputs: bool = False
    ) -> None:
        self.prefix = regression.prefix
        self.measurements = regression.measurements
        self._has_traced_inputs = has_traced_inputs
        self._sampled = set(regression.sampled)
        self._prior_settings = {name: vars(prior) for name, prior in regression.priors.items()}

        inputs = regression.other_inputs(model)
        unknown = [name for name, variable in inputs.items() if not is_known(variable)]
        if unknown:  # they become functions of a PyMC point
            replaced = model.replace_rvs_by_values([inputs[name] for name in unknown])
            inputs.update(zip(unknown, replaced, strict=True))
        self._known = fixed_inputs(inputs)
        self.varying = {name: graph for name, graph in inputs.items() if name not in self._known}
        roots = graph_inputs(self._known.values())
        self._data = SharedData([root for root in roots if isinstance(root, SharedVariable)])

        self._read_fixed_values()
        self.parameters = self.problem.spec.parameters
        self.priors = {name: regression.priors[name] for name in self.problem.free}
        self.value_names = {
            name: model.rvs_to_values[regression.sampled[name]].name for name in self.priors
        }

    def _read_fixed_values(self) -> None:
        """Set ``fixed`` and ``problem`` from the model's present data."""
        known = {name: value_of(variable) for name, variable in self._known.items()}
        spec = self.measurements.spec_with(known)
        self.fixed: Values = {
            name: value for name, value in known.items() if name not in _IN_THE_TABLE
        }
        self.problem = Problem(
            spec=spec,
            free=tuple(name for name in spec.parameters if name in self._sampled),
            priors=self._prior_settings,
            moved_covariates=covariates_to_move(spec),
            has_traced_inputs=self._has_traced_inputs,
        )

    def refresh(self) -> bool:
        """Read the fixed values again if ``pm.set_data`` has changed one, and say if it has."""
        if not self._data.has_changed():
            return False
        self._read_fixed_values()  # first, so that values which it refuses are refused every time
        self._data.mark_as_seen()
        return True

    @property
    def numbers_per_draw(self) -> int:
        """Count the numbers stored for a draw. Each variable is stored unconstrained too."""
        n_entries = sum(prior.start.size for prior in self.priors.values())
        # Each point of the table has a probability for every scatter component but the first.
        by_point = (self.problem.n_scatter_components - 1) * self.problem.spec.table.n
        return 2 * n_entries + by_point

    def unconstrain(self, standard: Values) -> Values:
        """Convert from standard units, with any leading axes, to the values of a PyMC point."""
        unconstrained = {}
        for name, value in standard.items():
            prior = self.priors[name]
            if prior.transform is None:
                unconstrained[name] = value.astype(prior.dtype)
            else:
                unconstrained[name] = prior.transform.from_standard(value)
        return unconstrained

    def constrain(self, unconstrained: Values, inputs: Values) -> Values:
        """Convert from the values of a PyMC point to fit units, and add the other ``inputs``."""
        values = dict(inputs)
        # The intercept goes last, since its transform needs the slope.
        for name in sorted(unconstrained, key=lambda name: name == "intercept"):
            prior = self.priors[name]
            if prior.transform is None:
                values[name] = unconstrained[name].astype(prior.dtype)
            else:
                values[name] = prior.transform.constrain(unconstrained[name], values)
        return values

    def in_fit_units(self, standard: Values, varying: Values) -> Values:
        """Convert from standard units, with any leading axes, and add the other inputs."""
        values = self.fixed | varying
        scaling = self.problem.scaling
        for name, prior in self.priors.items():
            center, scale = self.parameters[name].center_and_scale(scaling)
            values[name] = (center + scale * standard[name]).astype(prior.dtype, copy=False)
        if self.problem.centred and "slope" in values and "intercept" in values:
            # The chain's intercept is the line's value at x_center, and the model's is at x = 0.
            values["intercept"] -= (values["slope"] * scaling.x_center).sum(axis=-1)
        return self.with_fixed_entries(values)

    def with_fixed_entries(self, values: Values) -> Values:
        """Overwrite the entries of coefficients that the user fixed or tied to a variable."""
        overwritten = {
            name: prior.with_fixed(values[name], values)
            for name, prior in self.priors.items()
            if f"{name}_fixed" in values
        }
        return values | overwritten

    def starting_values(self, varying: Values) -> Values:
        """Give the model's initial point in fit units, with the other inputs."""
        # A start may depend on other variables, so each first gets a provisional value.
        provisional = {name: prior.start for name, prior in self.priors.items()}
        values = self.with_fixed_entries(self.fixed | varying | provisional)
        return values | {name: prior.starting_value(values) for name, prior in self.priors.items()}

    def at_default_start(self, values: Values) -> list[str]:
        """List the variables at their default starting values, which ``initvals`` left alone."""
        names = []
        for name, prior in self.priors.items():
            start = prior.starting_value(values)
            tolerance = _START_TOLERANCE * abs(start).max()
            if np.allclose(values[name], start, rtol=0, atol=tolerance):
                names.append(name)
        return names

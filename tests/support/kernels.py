"""Ask the kernels for their log likelihood, and compare it with that of the graph."""

import numpy as np
from scipy import special

from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.parts.errors.kernels.rescaling import RescalingUpdates
from pymc_lrgs.parts.errors.kernels.row_choice import RowChoiceUpdates
from pymc_lrgs.parts.relations.kernels.curve.move import CurveMove
from pymc_lrgs.parts.relations.kernels.curve.quadrature import sum_nodes
from pymc_lrgs.parts.selection.kernels.updates import SelectionUpdates
from pymc_lrgs.sampling.assembly import Assembly
from pymc_lrgs.sampling.parameter_map import ParameterMap
from support.features import (
    CURVES,
    accepted,
    table_with,
)
from support.graphs import evaluate, log_density
from support.random_parameters import POPULATIONS, random_parameters


class Kernels:
    """The log likelihood that the sampler's moves see, up to a constant.

    It evaluates the callbacks of the chain's own `Target`, which are those that a sweep binds into
    its moves. It makes no sweep, so only the likelihood's kernels are compiled.
    """

    def __init__(self, model):
        self._model, regression = model, read_model(model).regressions[0]
        mapping = ParameterMap(model, regression)
        self._fixed = mapping.fixed
        self._chain = Assembly(mapping.problem, np.random.default_rng(0))
        self._state = self._chain.state
        self.target = self._state.target
        # The sampler takes these from the graph, such as the heights of a user's curve.
        self._from_graph = {
            name: regression.inputs[name]
            for name in mapping.varying
            if name == "measured" or name not in model.named_vars
        }
        # The terms of the graph that the kernels stand for.
        self._curve = self._state.find(CurveMove)
        self._ensemble = self._curve and self._curve._ensemble
        self.terms = [regression.measurements.name] + ["x_true"] * bool(self._ensemble)
        is_bivariate = self._state.points.bivariate or self._state.separate_population
        self.plain = is_bivariate and not self._curve

    def log_likelihood(self, parameters):
        found = evaluate(self._model, [*self._from_graph.values()], parameters)
        values = self._fixed | {name: np.asarray(value) for name, value in parameters.items()}
        self._chain.load(values | dict(zip(self._from_graph, found, strict=True)))
        if self._ensemble:
            return self._at_true_covariates()
        if self._curve:
            return self._about_the_curve()
        factors = sum(factor() for factor in self.target.factors_of(~Depends.NOTHING))
        if rescaling := self._state.find(RescalingUpdates):
            # Its factor includes the gains' prior, which the graph has in another term.
            factors += (rescaling.record.amplitudes**2).sum() / 2
        factors += self._log_normaliser()
        return self._summed_over_labels() + self._other_rows() + factors

    def _log_normaliser(self):
        """With no labels asked for, what is left of the moves' likelihood is its normaliser."""
        if selection := self._state.find(SelectionUpdates):
            selection.log_chance()  # brings the kept chances up to date, as a move of all does
        return self.target.given_labels(0, 0)

    def _about_the_curve(self):
        """The curve's moves and the population's each evaluate their own part of the normaliser.

        Both sum over the censored points' nodes, so that sum is counted only once here.
        """
        log_density = sum(factor() for factor in self.target.factors_of(Depends.CURVE))
        grid = self._curve._grid
        spec = self._state.regression.spec
        if spec.selection and spec.selection.depends_on_population(spec):
            log_density -= sum_nodes.bind(grid)(grid.n_real, len(grid.multiplicity))
        if not self._state.regression.is_compiled:
            # The graph has weighed the nodes, and no move evaluates their sum.
            log_density += sum_nodes.bind(grid)(0, len(grid.multiplicity))
        return log_density + self._log_normaliser()

    def _at_true_covariates(self):
        """Keep only each point's first node, and take the proposal's density out of its weight."""
        grid = self._curve._grid
        proposal = self._ensemble.proposal.normals
        x = grid.basis[grid.first_block[:-1], : proposal.mean.shape[1], 0].repeat(2, axis=0)
        squares = ((proposal.whitening @ (x - proposal.mean)[..., None]) ** 2).sum(axis=(1, 2))
        proposed = special.logsumexp((proposal.log_peak - squares / 2).reshape(-1, 2), axis=1)
        grid.log_response[1::2] = grid.log_response[..., 1:] = -1e30
        return sum_nodes.bind(grid)(0, grid.n_real) + proposed.sum()

    def _summed_over_labels(self):
        """The moves' likelihood is given the labels, and is a sum over points.

        So to change one point's label changes only its own part, which shows that part's odds.
        """
        state = self._chain.state
        n = state.points.n
        line = state.line
        count = state.components.count
        likelihood = self.target.of_points
        sorts = state.sort()
        labels = state.allocations.of_point.reshape(-1)[:n]
        shares = line.scatter_weights
        # Under the exact process the clusters are parameters, and only the widths are summed.
        clustered = state.problem.has_clusters
        weights = shares if clustered else np.outer(state.components.weights, shares).ravel()
        labels *= clustered

        def logp():
            for sort in sorts:
                sort()
            return likelihood(0, count * line.n_scatter_components)

        base = logp()
        changes = np.zeros((n, len(weights)))
        for i, step in np.ndindex(changes.shape):
            labels[i] += step
            changes[i, step] = logp() - base
            labels[i] -= step
        return base + special.logsumexp(changes, b=weights, axis=1).sum()

    def _other_rows(self):
        """Each point holds one of its rows. The odds of the others are those of its draw."""
        total = 0.0
        rescaling = self._state.find(RescalingUpdates)
        choice = rescaling.row_choice if rescaling else self._state.find(RowChoiceUpdates)
        if choice:
            # The rows are weighed, and then one is chosen. Rescaling adds a step on each side.
            steps = (rescaling or choice).labels()
            rows = choice.record
            rows.n_batches = 1
            for step in steps[: len(steps) // 2]:
                step()
            odds = rows.probability.ravel()
            log_weight = self._chain.problem.likelihood.rows.log_weight[choice.rows]
            total += sum(map(special.logsumexp, np.split(odds, rows.first_row)[1:-1]))
            total += (log_weight[rows.chosen_row] - odds[rows.chosen_row]).sum()
            # So that the next parameters are tried at other rows.
            for step in steps[len(steps) // 2 :]:
                step()
        return total


# In the log likelihood of the whole table, which is some tens to thousands.
ROUNDING = 1e-9
# The kernels sum a constant cut's chances by a Gauss rule, to 1e-7 a point.
CONDENSED = 2e-6


def is_plain(features):
    """Say whether it is a line of one y on one x with nothing unseen, which has its own kernel."""
    if not accepted(features) or set(features) & {*CURVES, "a uniform population"}:
        return False
    table = table_with(features)
    unseen = any(np.isnan(table[name].values).any() or table[name].limits.any() for name in "xy")
    return table.names == ["x", "y"] and not table.categories and not unseen


def assert_kernels_match_the_graph(features, change_target=None):
    table = table_with(features)
    rng = np.random.default_rng(1)
    model = table.model()
    points = [random_parameters(rng, model, table, population) for population in POPULATIONS]
    kernels = Kernels(model)
    if change_target:
        change_target(kernels.target)
    terms = [log_density(model, name) for name in kernels.terms]
    assert kernels.plain or not is_plain(features)
    # The kernels leave out constants, so only changes can be compared.
    ours = np.diff([kernels.log_likelihood(point) for point in points])
    # The graph's term also cancels the Exponential(1) prior that it gives each limit's depth.
    depths = [np.sum(point.get("limit_depth", 0)) for point in points]
    theirs = np.diff([sum(term(point).sum() for term in terms) for point in points]) - np.diff(
        depths
    )
    assert np.isfinite(theirs).all() and theirs.all()
    condensed = {"a sharp cut on y", "a cut on x"} & set(features)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=CONDENSED if condensed else ROUNDING)

"""All that the tests of features know of the package's insides: how to ask the kernels."""

import numpy as np
from graphs import evaluate
from scipy import special

from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.mcmc.density.likelihood import log_likelihood
from pymc_lrgs.parts.errors.kernels.rescaling import rescale_points
from pymc_lrgs.parts.populations.kernels.transplant import mixture_log_likelihood
from pymc_lrgs.parts.relations.kernels.quadrature import sum_nodes
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap


class WithoutSweep(Chain):
    def _make_sweep(self, outlier_probability):
        pass


class Kernels:
    """The log likelihood that the sampler's moves see, up to a constant.

    It keeps a chain's state but makes no sweep, so only the likelihood's kernels are compiled.
    """

    def __init__(self, model):
        self._model, regression = model, read_model(model).regressions[0]
        mapping = ParameterMap(model, regression)
        self._fixed, self._chain = (
            mapping.fixed,
            WithoutSweep(mapping.problem, np.random.default_rng(0)),
        )
        # The sampler takes these from the graph, such as the heights of a user's curve.
        self._from_graph = {
            name: regression.inputs[name]
            for name in mapping.varying
            if name == "measured" or name not in model.named_vars
        }
        # The terms of the graph that the kernels stand for.
        self._ensemble = self._chain.curve and self._chain.curve._ensemble
        self.terms = [regression.measurements.name] + ["x_true"] * bool(self._ensemble)
        self.plain = (self._chain.state.plain or self._chain.apart) and not self._chain.curve

    def log_likelihood(self, parameters):
        chain, found = self._chain, evaluate(self._model, [*self._from_graph.values()], parameters)
        values = self._fixed | {name: np.asarray(value) for name, value in parameters.items()}
        chain.load(values | dict(zip(self._from_graph, found, strict=True)))
        if self._ensemble:
            return self._at_true_covariates()
        if chain.curve:
            grid, population = chain.curve._grid, log_likelihood.bind(chain.state.record)
            # With no labels asked for, what is left is the chance of selection.
            selected = chain.curve.divide(population)(0, 0) if chain.problem.spec.selection else 0
            return sum_nodes.bind(grid)(0, grid.n_real) + selected
        n_labels = chain.state.components.count * chain.state.line.n_scatter_components
        chances = chain.selection.chances(0, n_labels) if chain.selection else 0.0
        if chain.groups:
            # These hold the chance of selection, and what is measured once.
            setting = chain.groups.setting
            chances -= sum(table.weigh() for table in (*setting.made_up, setting.once) if table)
        if chain.apart:
            chances -= mixture_log_likelihood.bind(chain.apart.state.record)()
        jacobian = 0.0
        if own := chain.rescaling and chain.rescaling.record:
            jacobian = rescale_points.bind(own)() + (own.amplitudes**2).sum() / 2
        return self._summed_over_labels() + jacobian + self._other_error_terms() - chances

    def _at_true_covariates(self):
        """Keep only each point's first node, and take the proposal's density out of its weight."""
        grid, own = self._chain.curve._grid, self._ensemble._proposal
        x = grid.terms[grid.first[:-1], : own.mean.shape[1], 0].repeat(2, axis=0)
        squares = ((own.whitening @ (x - own.mean)[..., None]) ** 2).sum(axis=(1, 2))
        proposed = special.logsumexp((own.log_peak - squares / 2).reshape(-1, 2), axis=1)
        grid.log_response[1::2] = grid.log_response[..., 1:] = -1e30
        return sum_nodes.bind(grid)(0, grid.n_real) + proposed.sum()

    def _summed_over_labels(self):
        """The moves' likelihood is given the labels, and is a sum over points.

        So to change one point's label changes only its own part, which shows that part's odds.
        """
        state = self._chain.state
        n, line, count = state.points.n, state.line, state.components.count
        likelihood, sorts = log_likelihood.bind(state.record), state.sort()
        labels = state.allocations.of_point.reshape(-1)[:n]
        shares = [1 - line.outlier_fraction, line.outlier_fraction][: line.n_scatter_components]
        # Under the exact process the clusters are parameters, and only the widths are summed.
        clustered = state.problem.has_clusters
        weights = shares if clustered else np.outer(state.components.weights, shares).ravel()
        labels *= clustered

        def logp():
            for sort in sorts:
                sort()
            return likelihood(0, count * line.n_scatter_components)

        base, changes = logp(), np.zeros((n, len(weights)))
        for i, step in np.ndindex(changes.shape):
            labels[i] += step
            changes[i, step] = logp() - base
            labels[i] -= step
        return base + special.logsumexp(changes, b=weights, axis=1).sum()

    def _other_error_terms(self):
        """Each point holds one term of its errors. The odds of the others are those of its draw."""
        total = 0.0
        if choice := self._chain.terms:
            # The terms are weighed, and then one is chosen. Rescaling adds a step on each side.
            steps, terms = (self._chain.rescaling or choice).labels(), choice.record
            terms.turns = 1
            for step in steps[: len(steps) // 2]:
                step()
            odds = terms.chance.ravel()
            log_weight = self._chain.problem.likelihood.rows.log_weight[choice.rows]
            total += sum(map(special.logsumexp, np.split(odds, terms.first)[1:-1]))
            total += (log_weight[terms.chosen] - odds[terms.chosen]).sum()
            # So that the next parameters are tried at other terms.
            for step in steps[len(steps) // 2 :]:
                step()
        return total

"""Fit sums of many normals to functions of k variables that are far from normal, by moments.

Each point has a function f(u), which peaks near u = 0 with a width near 1. It is known at nodes,
each of which stands for a volume, so that ∫ f du ≈ Σ volume · f.

Each variable j alone already has a sum of normals. Let r_jl(u_j) be its term l divided by that
whole sum. For each combination m = (m_1, ..., m_k) of the variables' terms, define

    f_m(u) = f(u) Π_j r_jl(u_j),    with l = m_j in factor j.

For each j, Σ_l r_jl = 1, so Σ_m f_m = f. Each f_m is replaced by the normal term with
its mass, mean and covariance. That takes dozens of terms, but has no iteration to go astray.

The *misfit* of a sum g is approximately the mean of (g / f - 1)² under f. Each variable comes with
several *candidate* sums, of ``TERM_COUNTS`` terms, and one candidate is chosen for r.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.parts.errors.forms.normal_sums import TERM_COUNTS
from pymc_lrgs.parts.errors.sums.joint_functions import (
    TAPER_LENGTH,
    FittedTerms,
    Functions,
    Tabulated,
    at_sobol_nodes,
    batches,
)
from pymc_lrgs.parts.errors.sums.joint_terms import JITTER, TINY, JointTerms

# Five terms for each of three variables. Every term is a row that the sampler must visit.
MOST_TERMS = 125
# About 16 nodes for each term of the largest sum.
_NODES = 2048
# The misfit need be known only roughly, so it is estimated from the first 256 nodes alone.
_NODES_FOR_MISFIT = 256
# A relative error of about 3%. One variable's sum need be no better, since it only divides f up.
_GOOD_MARGINAL_MISFIT = 1e-3
# Terms that hold less than this share of the mass are dropped. It is far below the sums' error.
_LEAST_SHARE = 1e-4


def _choose_marginal_terms(marginals: list[NormalSums]) -> list[tuple[np.ndarray, ...]]:
    """Choose a candidate sum for each variable of each point.

    It is the first whose misfit is within ``_GOOD_MARGINAL_MISFIT``, or failing that the best. A
    cap on the candidates' size is then lowered until there are at most ``MOST_TERMS`` combinations.
    For each variable, the result has the weights, centres and widths, as (n, term).
    """
    points = np.arange(len(marginals[0].misfit))
    # ``misfit`` is (n, candidate), with the smallest sums first. The clip makes all good candidates
    # tie, and argmin takes the first of a tie.
    best = [sums.misfit.clip(_GOOD_MARGINAL_MISFIT).argmin(axis=1) for sums in marginals]
    for largest in reversed(range(len(TERM_COUNTS))):
        chosen: list[tuple[np.ndarray, ...]] = []
        for sums, best_candidate in zip(marginals, best, strict=True):
            index = points, best_candidate.clip(max=largest)
            weight = sums.weight[index]
            used = (weight > 0).any(axis=0)
            chosen.append(
                (weight[:, used], sums.centre[index][:, used], sums.width[index][:, used])
            )
        if math.prod(weight.shape[1] for weight, _, _ in chosen) <= MOST_TERMS:
            break
    return chosen


def _shares(u: np.ndarray, weight: np.ndarray, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Give r as (n, term, node), at one variable's (n, node) values, for its (n, term) terms."""
    z = (u[:, None] - centre[..., None]) / width[..., None]
    log_terms = np.log(weight / width + TINY)[..., None] - z**2 / 2
    log_terms = np.where(weight[..., None] > 0, log_terms, -np.inf)
    return special.softmax(log_terms, axis=1).clip(1e-30)


def _match_moments(function: Tabulated, marginals: list[NormalSums]) -> JointTerms:
    """Give the term of each f_m.

    The loop takes in one variable at a time. After it, ``masses`` is volume · f_m at each node.
    """
    n, k, node_count = function.nodes.shape
    masses = (function.value * function.volume)[:, None]  # (n, combination, node)
    widths = np.zeros((n, 1, k))  # (n, combination, k): those of the variables' own terms
    for j, (weight, centre, width) in enumerate(_choose_marginal_terms(marginals)):
        shares = _shares(function.nodes[:, j], weight, centre, width)
        masses = (masses[:, :, None] * shares[:, None]).reshape(n, -1, node_count)
        in_column_j = width[..., None] * np.eye(k)[j]
        widths = (widths[:, :, None] + in_column_j[:, None]).reshape(n, -1, k)
    masses += 1e-100 * masses.max(axis=(1, 2), keepdims=True)  # so that every f_m has moments

    # An f_m that has fallen on very few nodes must not become a spike. It gets a further standard
    # deviation of width / (2 N), where N = (Σ mass)² / Σ mass² is Kish's effective number of its
    # nodes. The tiny JITTER keeps the added variance positive however large N is.
    one_over_n = ((masses / masses.sum(axis=2, keepdims=True)) ** 2).sum(axis=2, keepdims=True)
    extra_variance = (one_over_n**2 + JITTER) * widths**2 / 4
    terms = JointTerms.from_moments(function.nodes, masses, extra_variance)

    # Drop negligible terms. For that test, a term's mass is divided by Π_j (1 + (centre_j / T)²),
    # with T = TAPER_LENGTH, so that a long, flat tail of f cannot crowd out the terms at its peak.
    log_mass = terms.log_weight - np.log1p((terms.centre / TAPER_LENGTH) ** 2).sum(axis=-1)
    log_total = special.logsumexp(log_mass, axis=1, keepdims=True)
    negligible = log_mass < log_total + np.log(_LEAST_SHARE)
    return terms.keeping(~negligible)


def fit_by_moments(
    functions: Functions, points: np.ndarray, marginals: list[NormalSums]
) -> Iterator[FittedTerms]:
    """Fit these points, batch by batch. ``marginals`` has their sums for each variable alone."""
    # Batches are sized for a quarter of MOST_TERMS, since most sums have far fewer than that bound.
    for batch in batches(len(points), numbers_per_point=_NODES * MOST_TERMS // 4):
        function = at_sobol_nodes(functions, points[batch], _NODES, k=len(marginals))
        terms = _match_moments(function, [sums.of_points(batch) for sums in marginals])
        misfit = function.at_nodes(np.s_[:_NODES_FOR_MISFIT]).misfit(terms)
        yield FittedTerms(points[batch], terms, misfit)

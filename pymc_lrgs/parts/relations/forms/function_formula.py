"""A user's function for one point, written out for the kernels.

The kernels hold a node's covariates u in standard units, and to undo those would round them: an
exact 1 might come back as 0.9999999999999999, and fail the test z >= 1. So the function takes x as
it was *given*, when the nodes were laid. If a node has since moved, from u_given to u, then

    x = x_given + x_scale (u - u_given),

which is still exact if it has not. A *fixed term* is a part of the function that depends on x_given
alone. NumPy computes those once, as PyTensor would, and the kernels compute the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_lrgs.jit.formula import Formula, Number, Term, terms_behind


class FunctionFormula(NamedTuple):
    """The two formulas that together give the mean responses, in standard units."""

    fixed_terms: Formula  # takes the p covariates as given
    means: Formula  # takes u, then the fixed terms, and then every entry of the function's inputs

    def __call__(
        self, standard_x: np.ndarray, given_x: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        """Give the (k, m) means in NumPy, at (k, p) covariates and one vector of inputs."""
        by_point = np.tile(inputs, (len(standard_x), 1))
        return self.means(np.hstack([standard_x, self.fixed_terms(given_x), by_point]))


def split_formula(
    means: Sequence[Number], standard_x: Sequence[Term], given_x: Sequence[Term], inputs: list[Term]
) -> FunctionFormula:
    """Divide the terms behind the means into the fixed ones and the rest."""
    fixed = set(given_x)
    used_by_the_rest = list(means)
    for term in terms_behind(means):
        arguments = [argument for argument in term.arguments if isinstance(argument, Term)]
        if arguments and fixed.issuperset(arguments):
            fixed.add(term)
        else:
            used_by_the_rest += arguments
    passed = [term for term in dict.fromkeys(used_by_the_rest) if term in fixed]
    # The first two kinds of input differ from node to node.
    by_node = [*standard_x, *passed]
    return FunctionFormula(
        fixed_terms=Formula(given_x, passed),
        means=Formula([*by_node, *inputs], means, changing=by_node),
    )

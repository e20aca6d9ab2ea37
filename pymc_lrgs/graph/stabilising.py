"""PyTensor's rewrites that make a graph numerically stable.

PyTensor never evaluates a graph as it was written. It turns log(1 + exp(x)) into softplus(x), for
example, and PyMC's densities rely on that in their tails. So whatever else evaluates a graph must
make the same rewrites first.
"""

from collections.abc import Collection, Sequence

import numpy as np
from pytensor.compile import optdb
from pytensor.graph import RewriteDatabaseQuery
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_lrgs.matrices import Array

# PyTensor makes these in a later pass. The first opens up wrapped
# functions such as xlog1py, and the others avoid an overflow, as exp(a) / exp(b) -> exp(a - b)
# does. The rest of that pass only serves speed. Not every version has them all.
_LATER_REWRITES = (
    "late_inline_OpFromGraph",
    "local_1msigmoid",
    "local_div_exp_to_mul_exp",
    "local_exp_log",
    "local_exp_log_nan_switch",
    "local_expm1",
    "local_log1p",
    "local_mul_exp_to_exp_add",
    "local_mul_pow_to_pow_add",
    "local_mul_specialize",  # turns -1 * x into -x, which the next one looks for
    "log1p_neg_sigmoid",
)


def later_rewrites() -> GraphRewriter:
    """Give the rewrites that must follow PyTensor's stabilising pass."""
    return optdb["specialize"].query(RewriteDatabaseQuery(include=_LATER_REWRITES))


def stabilised(outputs: Sequence[Array], kept: Collection[Array] = ()) -> list[Array]:
    """Give stable copies of some graphs, with the same inputs.

    The ``kept`` variables stay as they are, and no rewrite reaches past them.
    """
    stand_ins = {variable: variable.type() for variable in kept if variable.owner is not None}
    copies = clone_replace(list(outputs), stand_ins)
    with np.errstate(all="ignore"):  # constants are worked out, in branches that are not taken too
        stable = rewrite_graph(
            copies, include=("canonicalize", "stabilize"), custom_rewrite=later_rewrites()
        )
    originals = {stand_in: variable for variable, stand_in in stand_ins.items()}
    return graph_replace(stable, originals, strict=False) if originals else stable

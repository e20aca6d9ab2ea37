"""Read a polynomial's ``interactions``, and name them in results and advice.

An *interaction* is a pair of the user's columns. A *product* is a pair of covariates, by index. A
column of categories stands for all of its covariates of 0 and 1, so one interaction may make
several products.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.inputs.table import Table

Products = tuple[tuple[int, int], ...]


def _covariates_of(column: Any, table: Table) -> list[int]:
    """Find the covariates of a column that is given by name, or one covariate by its position."""
    is_position = not isinstance(column, str)
    if is_position and 0 <= column < table.p:
        return [int(column)]
    names = table.metadata.expanded(column)
    if not set(names) <= set(table.covariates):
        hint = near_matches(str(column), [table.column_of(j) for j in range(table.p)])
        raise ValueError(
            f"relation: interactions has {column!r}, which is not a covariate. Both factors of a "
            f"product must be in x. {hint}"
        )
    return [table.covariates.index(name) for name in names]


def read_products(interactions: Sequence[tuple[Any, Any]], table: Table) -> Products:
    """Give the products that these interactions make, in the user's order."""
    products: list[tuple[int, int]] = []
    for pair in interactions:
        for i, j in product(_covariates_of(pair[0], table), _covariates_of(pair[1], table)):
            if table.column_of(i) == table.column_of(j):
                raise ValueError(
                    f"relation: interactions has {pair!r}, whose factors are one column. "
                    "For its square, use Polynomial(2)."
                )
            if (i, j) in products or (j, i) in products:
                raise ValueError(f"relation: interactions has {pair!r} twice. Give each pair once.")
            products.append((i, j))
    return tuple(products)


def exact_factors(products: Products, is_exact: np.ndarray) -> tuple[int, ...]:
    """Give an exact factor of each product, or () unless each has one. ``is_exact`` is (p,)."""
    if not all(is_exact[i] or is_exact[j] for i, j in products):
        return ()
    return tuple(j if is_exact[j] else i for i, j in products)


def product_labels(products: Products, covariates: Sequence[str]) -> list[str]:
    """Label each product as R's formulas do, as in "mass:z"."""
    return [f"{covariates[i]}:{covariates[j]}" for i, j in products]


def as_interactions(products: Products, table: Table) -> list[tuple[str, str]]:
    """Give the pairs of columns that make these products, for advice to print."""
    return list(dict.fromkeys((table.column_of(i), table.column_of(j)) for i, j in products))

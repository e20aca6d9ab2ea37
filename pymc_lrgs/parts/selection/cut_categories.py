"""Find a cut on a response whose chance rests on one Gaussian for each category.

A component that holds one value of an exact covariate has no width in it, and the more points it
has, the narrower it is. So the largest takes all of its category, however many components there
are. Without a cut that hardly moves a line. With one, the Gaussian stands for all that was lost.
"""

from collections.abc import Iterator

import numpy as np

from pymc_lrgs.spec import Spec

_MOST_VALUES = 3  # with more than the default's components, they cannot have one each


def cut_categories(spec: Spec) -> Iterator[str]:
    if not spec.response_is_selected:
        return
    exact = np.flatnonzero(spec.exact[:, : spec.table.p].all(axis=0))
    few = [j for j in exact if len(np.unique(spec.table.values[:, j])) <= _MOST_VALUES]
    averaged = [spec.table.names[j] for j in spec.unconditioned if j not in few]
    if not (few and averaged):
        return
    name, categories = spec.table.names[few[0]], spec.table.metadata.categories
    column = next((c for c in categories if name in spec.table.metadata.indicators(c)), name)
    yield (
        f"selection: for each value of {column!r}, the population of {averaged} is in effect one "
        "Gaussian, however many components it has. Under a cut that biases the slopes, unless the "
        f"population is normal. Take {column!r} out of x and pass groups=Groups({column!r}, "
        "pooled=False), which gives each value an offset and keeps the mixture."
    )

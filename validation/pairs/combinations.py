"""Random combinations of three or four features, with up to two covariates and three responses.

Most draws of so many features are refused by ``model``. So each row of the table has a seeded list
of candidates, and fits the first that is accepted.

The rows take turns at what the true x depend on, so that each dependence is met often, and mostly
by itself: an alarm that is about one then cannot hide what another does.
"""

import numpy as np

from .features import DEPENDENCES, FEATURES, can_be_true

COMBINATIONS = 200
_CANDIDATES = 30  # for each row. Over a third are accepted, so these run out once in 100,000 rows.

# Each row begins with one entry of one of these lists, in turn.
_BEGINNINGS = [
    [["pooled groups"], ["free groups"], ["measured_once"], ["shared errors"], ["tree"]],
    [["exact covariate"], ["categories"], ["exact x", "measured_once"]],
    [["x follows errors"]],
    [["two sequences"], ["counts in y", "log"], ["counts in x", "log"]],
    [[]],
]
_SECOND_COVARIATES = {"two covariates", "exact covariate", "categories", "measured_once"}
_WITH_GROUPS = {"pooled groups", "free groups", "measured_once", "shared errors", "categories"}


def _draw(rng: np.random.Generator, beginnings: list[list[str]]) -> str:
    """Add random features to one beginning until there are three or four."""
    chosen = set(beginnings[rng.integers(len(beginnings))])
    count = rng.integers(3, 5)
    for feature in rng.permutation(list(FEATURES)).tolist():
        if len(chosen & FEATURES.keys()) == count:
            break
        larger = chosen | {feature}
        if len(larger & _SECOND_COVARIATES) <= 1 and can_be_true(larger):
            chosen = larger
    if chosen & _WITH_GROUPS:
        chosen.add("x follows groups")
    return " + ".join(name for name in (*FEATURES, *DEPENDENCES) if name in chosen)


def candidates(seed: int, count: int = COMBINATIONS) -> list[list[str]]:
    """Give each row's candidates. No name occurs twice, and more rows leave the earlier alone."""
    rng = np.random.default_rng(seed)
    rows = []
    seen: set[str] = set()
    for row in range(count):
        drawn = [_draw(rng, _BEGINNINGS[row % len(_BEGINNINGS)]) for _ in range(_CANDIDATES)]
        rows.append([name for name in dict.fromkeys(drawn) if name not in seen])
        seen.update(drawn)
    return rows

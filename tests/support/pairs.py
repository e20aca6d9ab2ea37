"""Choose a few models that between them have every feature, or every pair of features."""

from itertools import combinations

from support.features import FEATURES, accepted, describe, in_order

PAIRS = [frozenset(pair) for pair in combinations(FEATURES, 2) if accepted(pair)]


def cover(wanted, checked_by, allowed=accepted):
    """Choose a few models that between them check all the ``wanted`` sets of features.

    ``checked_by`` gives the sets that a model with some features checks. Each model begins as
    the first set still wanted, and takes on the feature that checks most others, while any does.
    """
    left = dict.fromkeys(wanted)
    models = []
    while left:
        features = first = next(iter(left))
        while True:
            larger = [features | {name} for name in FEATURES if name not in features]
            checks = {each: checked_by(each) for each in [features, *filter(allowed, larger)]}
            gains = {
                each: len(checked & left.keys()) * (first in checked)
                for each, checked in checks.items()
            }
            if (best := max(gains, key=gains.get)) == features:
                break
            features = best
        models.append(in_order(features))
        left = {each: None for each in left if each not in checks[features] | {first}}
    return models


def cover_each(allowed):
    """Choose a few models that between them have each feature that is allowed."""

    def each(names):
        return [frozenset([name]) for name in names]

    def models(names, allowed):
        return cover(filter(allowed, each(names)), lambda features: set(each(features)), allowed)

    # An exact x makes many terms vanish, so its model does not count for the other features.
    noisy = models(FEATURES, lambda features: allowed(features) and "exact x" not in features)
    return noisy + [m for m in models(["exact x", *FEATURES], allowed) if "exact x" in m]


def assert_naming_features(check, features):
    """Call ``check(features)``. If it fails, name the fewest of them with which it still does."""

    def failure(features):
        try:
            check(features)
        except AssertionError as error:
            return error

    if error := failure(features):
        for name in features:
            fewer = tuple(other for other in features if other != name)
            if still := failure(fewer):
                features = fewer
                error = still
        raise AssertionError(f"This fails with just {describe(features)}.\n{error}") from error

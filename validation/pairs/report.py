"""Run the sweep, keep each outcome as it comes, and make the table."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from .trial import Outcome, Settings, try_pair

_HEADINGS = "Pair", "Verdict", "Worst", "Sigma", "Least ESS", "CPU s", "Failed checks", "Said"
_MOST_LETTERS = 70


def read_outcomes(path: Path | None) -> dict[str, Outcome]:
    """Give the latest outcome of each pair in a file that has a line of JSON for each."""
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {outcome.name: outcome for outcome in (Outcome(**json.loads(line)) for line in lines)}


def _row(outcome: Outcome) -> tuple:
    figures: tuple = ("", "", "")
    if outcome.sigmas:
        worst = outcome.worst
        figures = f"`{worst}`", f"{outcome.sigmas[worst]:+.1f}", f"{outcome.least_ess:.0f}"
    said = [*outcome.message.splitlines()[-1:], *outcome.warnings]
    alarms = ", ".join(outcome.failed_checks), "; ".join(text[:_MOST_LETTERS] for text in said)
    return outcome.name, outcome.verdict, *figures, outcome.seconds, *alarms


def sweep(
    names: Sequence[str],
    settings: Settings,
    path: Path | None = None,
    again: bool = False,
    over: Callable = map,
) -> Iterator[tuple]:
    """Give the table's rows: one for each pair, and then the count of each verdict.

    A pair that the file already holds is not run, unless ``again``. ``over`` may be a pool's map.
    """
    yield _HEADINGS
    known = {} if again else read_outcomes(path)
    fresh = over(partial(try_pair, settings=settings), [n for n in names if n not in known])
    counts: Counter[str] = Counter()
    for name in names:
        outcome = known.get(name) or next(fresh)
        if path and name not in known:
            with path.open("a") as file:
                print(json.dumps(asdict(outcome)), file=file)
        counts[outcome.verdict] += 1
        yield _row(outcome)
    for verdict, count in counts.most_common():
        yield f"{count} in all", verdict, *[""] * (len(_HEADINGS) - 2)

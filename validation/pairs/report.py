"""Run the sweep, keep each outcome as it comes, and make the table."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from .outcome import Fit, Outcome
from .trial import Settings, try_features

_HEADINGS = (
    "Features",
    "Verdict",
    "Worst",
    "Sigma",  # of the first fit, and of each that followed advice
    "Least ESS",
    "CPU s",
    "Failed checks",
    "Said",
)
_MOST_LETTERS = 70


def read_outcomes(path: Path | None) -> dict[str, Outcome]:
    """Give the latest outcome of each name in a file that has a line of JSON for each."""
    lines = path.read_text().splitlines() if path and path.exists() else []
    outcomes = {}
    for fields in map(json.loads, lines):
        fields["fits"] = [Fit(**fit) for fit in fields["fits"]]
        outcomes[fields["name"]] = Outcome(**fields)
    return outcomes


def _first_accepted(
    names: Sequence[str], settings: Settings, path: Path | None, again: bool
) -> Outcome:
    """Try these names in turn, until one is fitted. Add each new outcome to the file."""
    known = {} if again else read_outcomes(path)
    known = {name: each for name, each in known.items() if each.status != "out of time"}
    for name in names:
        outcome = known.get(name) or try_features(name, settings)
        if path and name not in known:
            with path.open("a") as file:  # in one write, since other processes add to it too
                file.write(json.dumps(asdict(outcome)) + "\n")
        if outcome.status not in ("refused", "left to NUTS"):
            break
    return outcome


def _row(outcome: Outcome) -> tuple:
    fits = outcome.fits
    first = fits[0] if fits else Fit()
    said = [*outcome.message.splitlines()[-1:], *first.warnings]
    return (
        outcome.name,
        outcome.verdict,
        f"`{first.worst}`" if fits else "",
        ", ".join(f"{fit.sigmas[fit.worst]:+.1f}" for fit in fits),
        ", ".join(f"{fit.least_ess:.0f}" for fit in fits),
        outcome.seconds,
        ", ".join(first.failed_checks),
        "; ".join(text[:_MOST_LETTERS] for text in said),
    )


def sweep(
    rows: Sequence[Sequence[str]],
    settings: Settings,
    path: Path | None = None,
    again: bool = False,
    over: Callable = map,
) -> Iterator[tuple]:
    """Give the table: a row for each list of candidate names, and then the count of each verdict.

    A name that the file already holds is not run, unless ``again`` or it ran out of time, which
    may have gone on compiling. ``over`` may be a pool's map.
    """
    yield _HEADINGS
    counts: Counter[str] = Counter()
    for outcome in over(partial(_first_accepted, settings=settings, path=path, again=again), rows):
        counts[outcome.verdict] += 1
        yield _row(outcome)
    for verdict, count in counts.most_common():
        yield f"{count} in all", verdict, *[""] * (len(_HEADINGS) - 2)

"""Time the samplers against peers. Run `python -m benchmarks` in a clone, on an idle machine."""

import argparse
import logging
from collections.abc import Iterable
from functools import partial

import pymc as pm
from threadpoolctl import threadpool_limits

from . import features, groups, relations, surveys
from .baseline import at_commit
from .costs import costs
from .first_draw import first_draw
from .problems import NAMES
from .race import race
from .samplers import OURS, PEERS

_LONG_RUNS = ("toy", "noisy_x", "correlated", "clusters")


def _cell(rate: float | str, *against: float | str | None) -> str:
    if isinstance(rate, str):
        return rate
    ratios = ", ".join(f"{rate / other:,.1f}x" for other in against if isinstance(other, float))
    return f"{float(f'{rate:.3g}'):,g}" + f" ({ratios})" * bool(ratios)


def _print_row(*cells: str, header: bool = False) -> None:
    for row in [cells] + [["---"] * len(cells)] * header:
        print(f"| {' | '.join(row)} |", flush=True)


def _print_rows(rows: Iterable[tuple[str, ...]]) -> None:
    for i, row in enumerate(rows):
        _print_row(*row, header=i == 0)
    print()


def _table(problems: list[str], ours: list[str], peers: list[str], commit: str | None) -> None:
    then = {f"{name} at {commit}": partial(at_commit, commit, name) for name in ours if commit}
    _print_row("Problem", *ours, *peers, *then, header=True)
    for problem in problems:
        found = race(
            problem,
            {name: OURS[name] for name in ours} | then,
            {name: PEERS[name] for name in peers},
        )
        cells = [_cell(found[n], found.get("nutpie"), found.get(f"{n} at {commit}")) for n in ours]
        _print_row(problem, *cells, *(_cell(found[name]) for name in [*peers, *then]))
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=NAMES, default=NAMES)
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=["nutpie"])
    parser.add_argument("--baseline", metavar="COMMIT", help="also time this earlier commit")
    tables = ["costs", "default", "long", "errors", "many_groups", "sides", "relations", "groups"]
    tables += ["surveys", "large_survey"]
    on_request = ["first_draw"]  # it compiles for minutes
    parser.add_argument("--tables", nargs="*", choices=tables + on_request, default=tables)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}. Rates are effective draws per second.")
    print("In brackets are the ratios to nutpie and to the baseline.\n")

    # These come first, because a child's peak memory starts from that of this process.
    if "many_groups" in options.tables:
        _print_rows(groups.many_groups())
    if "large_survey" in options.tables:
        _print_rows(surveys.large_survey())
    if "costs" in options.tables:
        _print_rows([("Cost", "Measured"), *costs(options.baseline).items()])
    if "first_draw" in options.tables:
        _print_rows(first_draw(options.baseline))
    with threadpool_limits(1):
        if "default" in options.tables:
            ours = ["sample", "pm.sample"]
            _table(options.problems, ours, options.peers, options.baseline)
        if "long" in options.tables:
            problems = [name for name in options.problems if name in _LONG_RUNS]
            _table(problems, ["long sample", "long pm.sample"], [], options.baseline)
        of_features = features.errors, features.sides, relations.relations, groups.groups
        for table in (*of_features, surveys.surveys):
            if table.__name__ in options.tables:
                _print_rows(table())

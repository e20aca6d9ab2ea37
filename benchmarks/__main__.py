"""Time the samplers against peers. Run `python -m benchmarks` in a clone, on an idle machine."""

import argparse
import logging

import pymc as pm
from threadpoolctl import threadpool_limits

from .costs import costs
from .problems import NAMES
from .race import race
from .samplers import OURS, PEERS


def _cell(verdicts: dict[str, float | str], sampler: str) -> str:
    rate, peer = verdicts[sampler], verdicts.get("nutpie")
    if isinstance(rate, str):
        return rate
    text = f"{float(f'{rate:.3g}'):,g}"
    return f"{text} ({rate / peer:,.1f}x)" if sampler in OURS and isinstance(peer, float) else text


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=NAMES, default=NAMES)
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--no-costs", action="store_true", help="skip the second table")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)

    # First, because a child's peak memory starts from that of this process.
    measured = {} if options.no_costs else costs()
    samplers = [*OURS, *options.peers]
    with threadpool_limits(1):
        results = {name: race(name, options.peers) for name in options.problems}
    rows = [[name, *(_cell(found, s) for s in samplers)] for name, found in results.items()]
    print(f"PyMC {pm.__version__}. Effective draws per second, and the ratio to nutpie:\n")
    print(_table(["Problem", *samplers], rows), flush=True)
    if measured:
        print("\n" + _table(["Cost", "Measured"], [list(row) for row in measured.items()]))

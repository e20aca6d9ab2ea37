"""Calibrate the sampler on simulated data. Run `python -m validation` in a clone."""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_lrgs.kernels.sweep import compiled_advance

from . import calibration, coverage


def _quieten() -> None:
    # The prior makes odd data sets, which draw advice by the thousand.
    warnings.simplefilter("ignore", UserWarning)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    threadpool_limits(1)


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000, help="data sets for each row")
    parser.add_argument("--seed", type=int, default=2016)
    options = parser.parse_args()
    count, root = options.sets, np.random.SeedSequence(options.seed)
    compiled_advance()

    with ProcessPoolExecutor(initializer=_quieten) as pool:

        def over_data_sets(function, setting):
            return np.array(list(pool.map(partial(function, setting), root.spawn(count))))

        _row("Case", "p, m", "Quantities", "Smallest p-value", "Chance of one so small")
        _row(*["---"] * 5)
        for name, case in calibration.CASES.items():
            p = calibration.p_values(over_data_sets(calibration.ranks, case))
            chance = 1 - (1 - p.min()) ** len(p)
            _row(name, f"{case.p}, {case.m}", len(p), f"{p.min():.2g}", f"{chance:.2g}")

        print()
        columns = [f"{name} {what}" for name in coverage.TRUTH for what in ("bias", "68%", "95%")]
        _row("Errors / spread", "Method", *columns)
        _row(*["---"] * 8)
        for ratio in (0.5, 1, 2):
            found = over_data_sets(coverage.quantiles, ratio)
            for i, method in enumerate(("pymc-lrgs", "least squares")):
                truths = enumerate(coverage.TRUTH.values())
                cells = [
                    cell for j, true in truths for cell in coverage.scores(found[:, i, j], true)
                ]
                _row(ratio, method, *cells)

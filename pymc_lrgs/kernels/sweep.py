"""The order of the updates, and the one compiled function that Python calls."""

import logging
import threading
from typing import Any

from numba.core import event, types

from .ellipse import move_on_ellipses
from .jit import entry_point, source_digest
from .labels import draw_groups, sort_by_group
from .limits import draw_limited_values
from .pointers import flat, struct_at
from .population import draw_components, draw_hierarchy, shuffle_components
from .posterior import log_posterior
from .process import draw_clusters, draw_concentration, draw_locations, weigh_points
from .record import record, record_coordinates
from .regression import draw_coefficients, draw_outlier_fraction, draw_scatter
from .slices import move_along_directions
from .state import (
    CONCENTRATION,
    DEPTHS,
    LABELS,
    LOCATIONS,
    MIXTURE,
    OUTLIER_FRACTION,
    PROCESS,
    SCATTER,
    SINGLE,
)
from .true_values import draw_true_values

_log = logging.getLogger("pymc.lrgs")
_compiling = threading.Lock()


def _build() -> Any:
    digest = source_digest()

    # One long function, because each level of calls compiles all that is below it once more.
    def advance(address: int, n_draws: int) -> int:
        """Fill the first rows of ``draws``. Returns zero, or why the chain stopped."""
        _ = digest  # Numba's cache key covers the closure
        s = struct_at(address)
        selection = s.n_threshold_blocks > 0
        for i in range(n_draws):
            s.evaluations = s.moves = 0
            for _sweep in range(s.sweeps):
                # Auxiliaries come from their exact conditional, so nothing stale is ever used.
                draw_groups(s)
                if s.has_limits:
                    draw_limited_values(s, s.column[DEPTHS] >= 0)
                if s.column[LOCATIONS] >= 0:
                    weigh_points(s)
                    if s.column[LABELS] >= 0:
                        draw_clusters(s)
                        sort_by_group(s)
                    draw_locations(s)
                if not s.population_selected:
                    draw_true_values(s)
                    if not selection:
                        if s.column[SCATTER] >= 0:
                            draw_scatter(s)
                        if s.n_free_coefficients:
                            draw_coefficients(s)
                    if s.population == SINGLE or s.population == MIXTURE:
                        draw_components(s)
                    if s.column[OUTLIER_FRACTION] >= 0 and not selection:
                        draw_outlier_fraction(s)
                if s.failure:
                    return s.failure
                move_along_directions(s)
                if s.collapse:
                    move_on_ellipses(s)
                if s.population == MIXTURE or s.population == PROCESS:
                    draw_hierarchy(s)
                if s.column[CONCENTRATION] >= 0:
                    draw_concentration(s)
            row = s.draws[i]
            record_coordinates(s, row)
            if s.keep_log_posterior:
                s.log_posterior = log_posterior(s)
            if s.exchangeable:
                shuffle_components(s)
            record(s, row)
            if s.failure:
                return s.failure
            if s.outlier_column >= 0:
                draw_groups(s)
                for point in range(s.n):
                    row[s.outlier_column + point] = flat(s.outlier_probability)[point]
        return 0

    return entry_point(advance)


class _Announcer(event.Listener):
    """Numba reports a compilation only when its cache has failed it."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"] is _advance:
            self.announced = True
            _log.warning("Compiling the sampler. This takes under a minute, and is done only once.")

    def on_end(self, event: Any) -> None:
        pass


_advance = _build()


def compiled_advance() -> Any:
    """Load or compile the sweep."""
    with _compiling, event.install_listener("numba:compile", _Announcer()):
        _advance.compile((types.int64, types.int64))
    return _advance

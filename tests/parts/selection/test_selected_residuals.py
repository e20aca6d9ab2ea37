"""The residuals of a flux-limited sample are scored within what could have been observed."""

import numpy as np
from support.fitting import ONE, fit

import pymc_lrgs as lrgs


def test_a_sound_flux_limited_fit_passes_its_checks_when_its_draws_are_thinned():
    """With so many points under log=, the measurements and the cut are scored with fewer draws."""
    rng = np.random.default_rng(0)
    mass = 10 ** rng.normal(1, 0.4, 1500)
    flux = rng.normal(3 * mass**0.9 * 10 ** rng.normal(0, 0.15, 1500), 1)
    kept = flux > 12
    model = lrgs.model(
        rng.normal(mass, 0.75)[kept],
        flux[kept],
        x_err=0.75,
        y_err=1,
        log=True,
        selection=lrgs.Threshold(12, given=[]),
        population=ONE,
    )
    passed = lrgs.diagnose(fit(model, 300))["passed"]
    assert passed[["curvature", "changing scatter", "heavy tails"]].all()

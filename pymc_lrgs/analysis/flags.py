"""What a summary may say of a value, and the footnote for each flag that casts doubt on it."""

BOUNDED, FIXED = "upper limit", "fixed"
UNCONVERGED, DIVERGENT = "not converged", "divergences"
PRIOR_DRIVEN, OVERSTATED = "prior-driven", "errors overstated"

COARSE_GRID = "coarse grid"
FOOTNOTES = {
    COARSE_GRID: "The integral over the true covariate was too coarse.",
    UNCONVERGED: "The chains have not converged.",
    DIVERGENT: "The sampler had divergences.",
    PRIOR_DRIVEN: "Set in large part by the prior.",
    OVERSTATED: "The stated errors are too large for the residuals.",
}

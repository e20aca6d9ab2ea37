"""Everything that one chain's kernels read and write."""

from .pointers import Integers, LaneMatrix, LaneVector, Matrices, Matrix, Struct, Vector

# Populations.
UNIFORM, SINGLE, MIXTURE, PROCESS = range(4)

# Parameter blocks: indices into State.column.
(
    INTERCEPT,
    SLOPE,
    SCATTER,
    WEIGHTS,
    MEANS,
    COVS,
    CENTRE,
    SPREAD,
    SCALE,
    CONCENTRATION,
    LABELS,
    LOCATIONS,
    OUTLIER_FRACTION,
    OUTLIER_SCALE,
    DEPTHS,
) = range(15)

# Why a chain stopped.
SCATTER_COLLAPSED, POPULATION_COLLAPSED, TOO_FEW_CLUSTERS, NOT_FINITE = range(1, 5)

# What a measurement is, if not a detection (0). Lower limits are negated. The first limit of each
# point is integrated out wherever that helps; further ones are part of the chain's state.
FIRST_LIMIT, FURTHER_LIMIT, MISSING = 1.0, 2.0, 3.0

# Covariance priors: indices into State.prior_scale and State.prior_dof.
ON_SCATTER, ON_POPULATION = range(2)


class State(Struct):
    """A group is one component, split in two when there are outliers."""

    # Shape and settings.
    n: int
    p: int
    m: int
    d: int
    population: int
    n_components: int
    n_widths: int  # 2 with outliers, else 1
    incomplete: int  # there are limits or missing values
    has_limits: int
    plain_line: int  # p = m = 1 and complete: scalar formulas apply
    one_group: int
    exchangeable: int
    collapse: int
    stretch_components: int
    sweeps: int
    column: Integers  # where each block goes in a draw; -1 for one that is held fixed
    failure: int

    # Points, eight to a block. Rows: d values, the lower triangle of the errors, the point's
    # index (-1 for padding) and, if incomplete, d statuses and d limits.
    points: LaneMatrix
    n_blocks: int
    n_rows: int
    index_row: int
    status_row: int
    limit_row: int
    large_error: Vector  # an error variance above this says little about a covariate
    further_limits: Integers  # d * point + variable
    n_further_limits: int

    # The same points ordered by group, each group padded to whole blocks.
    grouped: LaneMatrix
    group_of: LaneVector
    group_size: Integers
    group_start: Integers
    cursor: Integers

    # Parameters. The mean response is coefficients . (1, covariates + offset).
    coefficients: Matrix
    offset: Vector
    scatter: Matrix
    weights: Vector
    means: Matrix
    covs: Matrices
    centre: Vector  # mean of the components' means
    spread: Matrix  # their covariance
    scale: Matrix  # inverse-Wishart scale of covs and spread
    concentration: float
    outlier_fraction: float
    outlier_scale: float
    outlier_floor: Vector  # an outlier's covariance is outlier_scale^2 (scatter + diag(this))
    all_means: Matrix  # centre, then means
    all_covs: Matrices  # spread, scale, then covs
    saved_means: Matrix
    saved_covs: Matrices
    saved_weights: Vector

    # Priors.
    free_coefficients: Integers
    n_free_coefficients: int
    coefficient_mean: Vector
    coefficient_precision: Matrix
    scatter_prior_scale: Matrix
    no_scale: Matrix
    prior_dof: Vector
    half_t_scale: Vector  # zero for an inverse-Wishart prior
    top_precision: float  # of the population's topmost mean
    scale_rate: float
    floor: float
    weight_prior: Vector
    means_linked: int  # their prior is in the model, so they inform centre and spread
    spread_linked: int
    concentration_shape: float
    concentration_rate: float

    # Selection. ``selection.py`` describes the rows of the thresholds.
    thresholds: LaneMatrix
    n_threshold_blocks: int
    selected: int  # the response
    selected_side: float
    given: Integers  # the covariates that the chance is conditioned on
    n_given: int
    population_selected: int  # the chance depends on the population
    chance: LaneMatrix  # of being selected, by group and threshold
    given_score: LaneMatrix  # -2 log density of the given covariates, by component and threshold

    # Sufficient statistics, about the current means and coefficients.
    member_sum: Matrix
    member_outer: Matrices
    moments: Matrix  # of (1, covariates + offset, residuals)

    # The elliptical slice move.
    moves_per_sweep: int
    n_coordinates: int
    moving_covariates: Integers
    n_moving_covariates: int
    reference_centre: Vector
    reference_root: Matrix
    ellipse: Matrix  # rows: coordinates, noise, whitened coordinates, direction, proposal
    frame: Matrix  # by covariate: mean, log spread, stretch, pull of the floor
    scatter_root: Matrix
    evaluations: int
    moves: int

    # The Dirichlet process.
    evidence: LaneMatrix  # what each point says of its covariates
    sites: LaneMatrix  # cluster sizes and locations, eight clusters to a block
    renumbered: Integers

    # Random numbers.
    next_uniform: int
    generator: int
    normals: LaneVector
    normals_used: int

    # Scratch space.
    system: LaneMatrix
    residual: LaneVector
    origin: LaneVector
    anchor: LaneVector
    trusted: LaneVector
    side: LaneVector
    latent: LaneVector
    sums: LaneMatrix
    scores: LaneVector
    determinants: LaneVector
    penalties: Vector
    matrices: Matrices
    vectors: Matrix
    wide_matrix: Matrix

    # Output.
    draws: Matrix
    row_length: int
    monitor_column: int
    outlier_column: int  # -1 if not wanted
    outlier_probability: LaneVector
    truth: Matrix
    keep_truth: int
    log_posterior: float
    keep_log_posterior: int

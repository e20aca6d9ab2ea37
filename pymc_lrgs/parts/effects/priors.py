"""The settings of the priors on groups' scatters."""

# The scale of the half-t prior on the spread of pooled groups' log scatters. At this spread, a
# typical group's scatter differs from the mean by a factor of 1.6.
SCATTER_SPREAD_SCALE = 0.5
# A free group's log scatter, in standard units, is the first of these plus the second times its
# effect. The scatter has the usual half-t prior, and these only bring the effect to order one.
FREE_LOG_SCATTER = (-1.0, 1.5)

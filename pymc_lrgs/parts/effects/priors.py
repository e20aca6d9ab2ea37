"""The settings of the priors on groups' scatters."""

# The scale of the half-t prior on the spread of pooled groups' log scatters. At this spread, a
# typical group's scatter differs from the mean by a factor of 1.6.
SCATTER_SPREAD_SCALE = 0.5
# The pair (centre, width). A free group's scatter, in standard units, is exp(centre + width u),
# where u is its sampled effect. The prior is the usual half-t on the scatter itself. So this pair
# does not change the model, and only makes u of order one: u = -1 to 1 is a scatter of 0.08 to 1.6.
FREE_LOG_SCATTER = (-1.0, 1.5)

"""The settings of the priors on groups' scatters, and on their true covariates."""

# The scale of the half-t prior on the spread of pooled groups' log scatters. At this spread, a
# typical group's scatter differs from the mean by a factor of 1.6.
SCATTER_SPREAD_SCALE = 0.5
# The pair (centre, width). A free group's scatter, in standard units, is exp(centre + width u),
# where u is its sampled effect. The prior is the usual half-t on the scatter itself. So this pair
# does not change the model, and only makes u of order one: u = -1 to 1 is a scatter of 0.08 to 1.6.
FREE_LOG_SCATTER = (-1.0, 1.5)
# The same scale as SCATTER_SPREAD_SCALE, for the spread of groups' log widths of a true covariate.
WIDTH_SPREAD_SCALE = 0.5
# The scale of the half-t prior on the spread of groups' slopes of a true covariate on an exact one.
# In standard units such a slope is a correlation, so this allows groups to differ in its sign.
X_SLOPE_SPREAD_SCALE = 0.5
# The standard deviation of the prior on a slope of the groups' means of one covariate on those of
# another. In standard units such a slope is of order one. With few groups the prior sets it, so a
# far wider one would put a new group's covariates far from all the data.
MEAN_SLOPE_WIDTH = 2.0
# With fewer groups than this, the data say too little of the spread of their means to fit it.
FEWEST_FOR_A_SPREAD = 5

"""The settings of a mixture's priors, in standard units."""

# The linmix package caps the variance of the components' means at this times the variance of the
# measured x. The value is copied from there, so that our stand-in for linmix has the same prior.
LINMIX_CAP = 1.5
# Added to the diagonal of each component's inverse-Wishart scale, so that a component cannot
# collapse onto tied values. It is a standard deviation of 1% of the data's, so wider components
# hardly feel it.
COMPONENT_FLOOR = 1e-4

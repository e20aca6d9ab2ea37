"""The settings of a mixture's priors, in standard units."""

LINMIX_CAP = 1.5  # linmix limits the variance of the components' means to this times var(x)
COMPONENT_FLOOR = 1e-4  # added to a component's inverse-Wishart scale, so that it cannot collapse

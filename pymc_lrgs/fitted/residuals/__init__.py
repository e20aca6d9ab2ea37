"""The residuals of a fit, as normal scores, and what the checks of all parts do with them."""

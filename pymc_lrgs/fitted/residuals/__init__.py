"""The residuals of a fit, as normal scores, and statistics of them."""

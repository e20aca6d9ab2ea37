"""The updates of a line or a curve, and of its scatter's covariance."""

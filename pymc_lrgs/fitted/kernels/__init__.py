"""Kernels that evaluate a line at many posterior draws: scores, and draws of true values."""

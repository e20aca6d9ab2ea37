"""Likelihoods that are not normal, written as sums of normals."""

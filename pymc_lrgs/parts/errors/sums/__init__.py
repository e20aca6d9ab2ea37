"""Likelihoods that are not normal, written as sums of normals.

``normal_sums.py`` fits one variable. ``copula.py`` fits correlated errors, by the methods in the
``joint_*.py`` files, and ``sampled.py`` fits posterior draws. ``product.py`` multiplies a point's
sums out into its rows.
"""

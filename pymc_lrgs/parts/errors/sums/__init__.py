"""Likelihoods that are not normal, written as sums of normals.

- ``measured.py`` holds one variable's measurements. ``forms/normal_sums.py`` fits their sums.
- ``copula.py`` fits correlated errors, by the methods in the ``joint_*.py`` files.
- ``sampled.py`` fits posterior draws.
- ``product.py`` multiplies a point's sums out into its rows.
"""

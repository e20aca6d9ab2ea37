"""The machinery that kernels are written in. docs/kernels.md explains it.

Nothing else touches Numba's internals. Any edit here makes every kernel compile again.
"""

"""The machinery that kernels are written in. Nothing else touches Numba's internals."""

"""Matplotlib figures of a result. Matplotlib is imported late, to keep fits quick to start."""

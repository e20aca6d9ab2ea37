"""Saved results: their format, and how they are read back."""

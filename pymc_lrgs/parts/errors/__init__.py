"""Measurement errors: how the measured values follow from the true ones."""

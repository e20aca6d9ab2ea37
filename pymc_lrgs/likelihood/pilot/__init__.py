"""The rough fit that comes before sampling."""

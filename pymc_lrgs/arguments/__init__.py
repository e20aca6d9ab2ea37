"""Turn the arguments of ``model`` into a ``Dataset``."""

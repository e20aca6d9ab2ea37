"""Points that come in groups, each of which has effects of its own."""

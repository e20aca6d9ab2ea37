"""The chance of selection, by which every move divides the likelihood."""

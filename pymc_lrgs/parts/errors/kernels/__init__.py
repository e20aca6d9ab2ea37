"""The updates for limits, for errors that are not normal, and for errors that have parameters."""

"""The updates for limits, for errors that are not normal, and for shared errors."""

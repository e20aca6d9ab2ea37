"""The updates of a line or a curve, its scatter and its outliers."""

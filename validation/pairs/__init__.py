"""A sweep over every pair of features, each fitted once to a large simulated catalogue."""

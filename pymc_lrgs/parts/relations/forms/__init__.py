"""The mean of each kind of relation, and the likelihood about it."""

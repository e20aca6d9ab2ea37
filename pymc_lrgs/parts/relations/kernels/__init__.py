"""The updates of the relation and of its scatter's covariance: ``line`` or ``curve``."""

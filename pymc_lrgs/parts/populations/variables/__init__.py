"""The PyMC variables of each kind of population.

The likelihood and the analysis know a population only by the variables that it adds. Those are
``population_mean``, with any ``population_cov`` and ``population_weight``; or each point's
``x_true``; or none, for a flat population.
"""

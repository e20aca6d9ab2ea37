"""From a PyMC model to draws. Each file uses only those that are listed before it.

assembly, chain      one regression's state and sweep
parameter_map        its variables, in PyMC's units and in the chain's
joint_sweep          one sweep for the regressions that share traced variables
coupled_block        those regressions, or one alone
estimators, costs, history, optimiser, references, tuning
                     fitting the elliptical moves, and choosing the sweeps per draw
masses, starts       the search for modes, and where each chain begins
runs, results, convergence, driver
                     `sample`
draw_queue, hyperparameters, step
                     `LRGSGibbs`
"""

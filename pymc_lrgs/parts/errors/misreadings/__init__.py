"""Signs that a table's errors or limits do not mean what the arguments of ``model`` say.

The other parts' detectors use two tools from here. `partial_regression` tests whether a quantity
was computed from the measured values. `trial` estimates how far a misreading moves the results.
"""

"""Signs that a table's errors or limits do not mean what the arguments of ``model`` say.

The other parts' detectors share two tools from here. `partial_regression` tests whether something
was computed from the measured values, and `trial` estimates whether a fault moves any result.
"""

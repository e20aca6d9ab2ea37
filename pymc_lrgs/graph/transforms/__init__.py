"""Maps from unconstrained coordinates to parameters. base.py defines the symbols."""

"""The updates of a curve, whose likelihood is a sum over nodes. Begin with ``move``."""

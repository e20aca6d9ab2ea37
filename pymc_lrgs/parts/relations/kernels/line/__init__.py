"""The updates of a straight line: its conjugate draws, and its elliptical move."""

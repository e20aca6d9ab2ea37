"""Effects that points have in common: those of their groups, and shared errors."""

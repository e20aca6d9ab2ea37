"""A fit as read back from its result, and the tools that every analysis of it shares."""

"""The data and parameters that all updates share."""

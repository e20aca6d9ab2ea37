"""The density of the measurements with the true values integrated out, in each way of doing so."""

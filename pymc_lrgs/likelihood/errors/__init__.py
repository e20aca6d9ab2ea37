"""The forms that a measurement's error can take, one to a file."""

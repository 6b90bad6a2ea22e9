"""A run that stops after any period, so that a program can look at it and act."""

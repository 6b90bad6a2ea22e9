"""A loop measured while it runs, as with a network analyser: for what has no linear model."""

"""See what sampling does to a controller."""

__version__ = "0.1.0"

"""The control laws, one to a file."""

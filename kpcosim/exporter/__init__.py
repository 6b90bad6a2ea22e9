"""A traced controller as C for a processor, and as an FMU."""

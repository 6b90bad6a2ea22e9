"""Whether a loop is stable, and up to which period."""

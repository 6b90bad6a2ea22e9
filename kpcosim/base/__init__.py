"""What every part shares: signals, protocols, units, the kinds of key, and limits."""

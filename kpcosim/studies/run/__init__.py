"""`kpcosim run`: the sampled, the continuous and the surrogate run, side by side."""

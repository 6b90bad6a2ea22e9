"""`kpcosim margin`: how slowly a loop may be sampled."""

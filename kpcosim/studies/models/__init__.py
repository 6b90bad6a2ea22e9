"""`kpcosim build`, `inspect` and `init`: from a model to its first scenario."""

"""Figures of merit of a run, and the gaps between two runs."""

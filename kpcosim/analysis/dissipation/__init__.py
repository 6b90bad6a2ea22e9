"""The dissipation identity of the paper, checked along a run."""

"""The impedance at a node of the closed loop, with its source's and its load's side."""

"""`kpcosim.linearize`: a loop as python-control systems."""

"""`kpcosim.start`: a loop that a program steps."""

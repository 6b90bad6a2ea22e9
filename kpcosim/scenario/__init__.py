"""Reading and checking a scenario file, and assembling loops and plants from it."""

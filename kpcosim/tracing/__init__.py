"""From ordinary NumPy code to kernels, which can be evaluated, differentiated and compiled."""

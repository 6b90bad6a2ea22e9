"""Numerical methods on matrices and vectors: eigenvalues and equilibria."""

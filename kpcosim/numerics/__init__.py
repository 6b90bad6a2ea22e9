"""Solvers, tracing, the C compiler, the build cache and child processes."""

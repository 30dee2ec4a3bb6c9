"""Kernels of the exact solvers and the limits."""

"""Kernels that draw, step and tally."""

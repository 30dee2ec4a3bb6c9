"""Kernels of general mathematics."""

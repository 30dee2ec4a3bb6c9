"""Sixteen complex numbers side by side. In an array of 16 columns, entry i has its real parts in row 2i and its
imaginary parts in the next."""

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import subkernel
from fastq_kernels.vectors import LANES, Vector, load, store

Pair = tuple[Vector, Vector]


def split(values: Complexes) -> Floats:
    """In Python: a last axis of sixteen complex numbers as their real parts and then their imaginary ones."""
    return np.ascontiguousarray(np.concatenate([values.real, values.imag], axis=-1))


def joined(parts: Floats) -> Complexes:
    return parts[..., :LANES] + 1j * parts[..., LANES:]


@subkernel
def get(array: Floats, index: int) -> Pair:
    return load(array, 2 * index), load(array, 2 * index + 1)


@subkernel
def put(array: Floats, index: int, z: Pair) -> None:
    store(array, 2 * index, z[0])
    store(array, 2 * index + 1, z[1])


@subkernel
def plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@subkernel
def minus(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@subkernel
def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@subkernel
def scaled(z: Pair, factor: float) -> Pair:
    return z[0] * factor, z[1] * factor


@subkernel
def square(z: Pair) -> Vector:
    """|z|^2"""
    return z[0] * z[0] + z[1] * z[1]


@subkernel
def reciprocal(z: Pair) -> Pair:
    size = square(z)
    return z[0] / size, z[1] * -1.0 / size

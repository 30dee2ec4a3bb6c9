"""What the shortcuts emit is what Numba's own pipeline computes."""

import math

import numba
import numpy as np
import pytest

from fastq_kernels import jit

if not jit.IS_TUNED:
    pytest.skip("this Numba compiles in the plain way", allow_module_level=True)
Pipeline = jit.Pipeline


def scalars(i, j, x, y, z):
    product = z
    product *= z * complex(x, y)
    extremes = min(i, j), max(i, j), min(x, y), max(x, y), min(i, x, y), max(y, j, 2), min(np.uint64(7), np.int32(j))
    return extremes, int(i > j), int(np.int32(j)), int(z.real), i**2, x**2, x**3, product


def arrays(n, m):
    table, row = np.zeros((n, np.int32(m), 2), np.int32), np.empty(m, np.complex128)
    for k in range(m):
        row[k] = k
    return table, row, np.zeros(n), table.shape[1], table.shape[-1]


def test_scalars():
    ours, usual = numba.njit(scalars, pipeline_class=Pipeline), numba.njit(scalars)
    for values in [(3, -4, 0.1, -7.5, -2.7 + 1j), (-(2**31), 5, math.nan, 1.0, 0.3j), (0, 0, -0.0, math.nan, 1e9 + 0j)]:
        assert repr(ours(*values)) == repr(usual(*values))
    assert ours.nopython_signatures == usual.nopython_signatures


@pytest.mark.parametrize("shape", [(3, 5), (0, 2)])
def test_arrays(shape):
    for ours, usual in zip(numba.njit(arrays, pipeline_class=Pipeline)(*shape), arrays(*shape)):
        np.testing.assert_array_equal(ours, usual, strict=True)


def test_an_impossible_array_is_a_memory_error():
    with pytest.raises(MemoryError):
        numba.njit(arrays, pipeline_class=Pipeline)(2**56, 1)


@pytest.mark.parametrize("shape", [(-1, 1), (-2, -3), (2**62, 4)])
def test_a_negative_or_overflowing_size_is_refused(shape):
    with pytest.raises(ValueError, match="negative or too large"):
        numba.njit(arrays, pipeline_class=Pipeline)(*shape)

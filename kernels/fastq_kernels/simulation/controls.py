"""The martingale terms of control variates, summed in each lane. `fastq.simulation.controls` has the theory."""

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel
from fastq_kernels.vectors import load, store


@kernel
def add_line_terms(state: Floats, noise: Floats, variance: Floats, sums: Floats) -> None:
    """f' z + f'' (z z - v) / 2 for f = x, x^2 and x^3. `variance` has a row for each stride, or one for all."""
    varies = variance.shape[1] > 1
    first, second, third = load(sums, 0), load(sums, 1), load(sums, 2)
    for row in range(noise.shape[1]):
        x, z = load(state, row), load(noise, row)
        push = x * z
        both = push + (z * z - load(variance, row * varies))
        first, second, third = first + z, second + (both + push), third + x * both * 3.0
    store(sums, 0, first)
    store(sums, 1, second)
    store(sums, 2, third)


@kernel
def add_plane_terms(state: Floats, noise: Floats, variance: Floats, sums: Floats) -> None:
    """The same for x, y, x^2, x y, y^2, x^3, x^2 y, x y^2 and y^3. `variance` has the entries xx, xy and yy."""
    rows, listed = noise.shape[1], variance.shape[1]
    for row in range(rows):
        at = row * (listed > 1)
        x, y, z, w = load(state, row), load(state, rows + 1 + row), load(noise, row), load(noise, rows + row)
        zz, zw = z * z - load(variance, at), z * w - load(variance, listed + at)
        ww = w * w - load(variance, 2 * listed + at)
        xz, xw, yz, yw = x * z, x * w, y * z, y * w
        xx, yy = xz + xz + zz, yw + yw + ww
        store(sums, 0, load(sums, 0) + z)
        store(sums, 1, load(sums, 1) + w)
        store(sums, 2, load(sums, 2) + xx)
        store(sums, 3, load(sums, 3) + (xw + yz + zw))
        store(sums, 4, load(sums, 4) + yy)
        store(sums, 5, load(sums, 5) + x * (xz + zz) * 3.0)
        store(sums, 6, load(sums, 6) + (y * xx + x * (xw + zw + zw)))
        store(sums, 7, load(sums, 7) + (x * yy + y * (yz + zw + zw)))
        store(sums, 8, load(sums, 8) + y * (yw + ww) * 3.0)

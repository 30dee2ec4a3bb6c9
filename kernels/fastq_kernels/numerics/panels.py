"""Piecewise polynomials, held as Legendre series."""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel


@kernel
def evaluate(edges: Floats, series: Floats, x: Floats) -> Floats:
    """series[panel, degree] at each x, which is first moved into the range of the edges."""
    values, degrees = np.empty(len(x)), series.shape[1]
    steps, panel = np.empty(degrees), 0
    for k in range(degrees):
        steps[k] = k / (k + 1)
    for i in range(len(x)):
        if not edges[panel] <= x[i] < edges[panel + 1]:
            panel, after = 0, len(series)
            while after - panel > 1:
                middle = (panel + after) // 2
                panel, after = (panel, middle) if x[i] < edges[middle] else (middle, after)
        u = min(max(2 * (x[i] - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1, -1.0), 1.0)
        earlier, latest, total = 0.0, 1.0, 0.0
        for k in range(degrees):
            total += series[panel, k] * latest
            earlier, latest = latest, (1 + steps[k]) * u * latest - steps[k] * earlier
        values[i] = total
    return values

"""A distribution as a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastq import _checks as check
from fastq.distributions.base import CountDistribution, Distribution

_POINTS = 400


def draw(law: Distribution, ax: Axes | None, kind: str | None, style: dict[str, Any]) -> Axes:
    counted = isinstance(law, CountDistribution)
    density = "pmf" if counted else "pdf"
    kind = check.choice("kind", kind or density, (density, "cdf", "sf"))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()

    tail = max(1e-3, law._least_tail())
    low, high = law.ppf(tail), law.isf(tail)
    if low - law._low < (high - low) / 4:
        low = law._low
    x = np.linspace(low, high if high > low else low + 1, _POINTS)
    if counted:
        step = getattr(law, "_step", 1)
        x = np.unique(np.round(x) if high - low < _POINTS else low + step * np.round((x - low) / step))
        style = ({"marker": "o", "markersize": 3} if kind == "pmf" and len(x) <= 60 else {}) | style
        style = {"drawstyle": "steps-mid" if kind == "pmf" else "steps-post"} | style
    ax.plot(x, getattr(law, kind)(x), **style)
    ax.set_ylabel(kind)
    return ax

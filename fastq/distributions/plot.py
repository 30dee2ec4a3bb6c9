"""A distribution as a picture, and as a card in a notebook."""

import base64
import html
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastq import _checks as check
from fastq._measures import described
from fastq.distributions.base import CountDistribution, Distribution
from fastq.errors import FastqError

_POINTS = 400


def draw(law: Distribution, ax: Axes | None, kind: str | None, style: dict[str, Any]) -> Axes:
    counted = isinstance(law, CountDistribution)
    density = "pmf" if counted else "pdf"
    kind = check.choice("kind", kind or density, (density, "cdf", "sf"))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()

    tail = max(1e-3, law._least_tail())
    low, high = law._quantiles(tail, False), law._quantiles(tail, True)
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


def card(law: Distribution) -> str:
    """HTML with the law's summary and its plot. What is refused is said, and the rest still shown."""
    row = described(lambda: law)
    refusal, picture = row.pop("refused", ""), ""
    try:
        figure = Figure(figsize=(5, 2.2), layout="constrained")
        atoms = not isinstance(law, CountDistribution) and law.cdf(law._low) > 0.01
        ax = draw(law, figure.subplots(), "cdf" if atoms else None, {})
        ax.set_ylim(bottom=0)
        ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(image := io.BytesIO(), format="png", dpi=150)
        source = base64.b64encode(image.getvalue()).decode()
        picture = f'<img width="480" alt="The {ax.get_ylabel()} of this law" src="data:image/png;base64,{source}">'
    except FastqError as problem:
        refusal = refusal or str(problem)
    names = "".join(f"<th>{name}</th>" for name in row)
    cells = "".join(f"<td>{value:.{1 if name == 'error' else 6}g}</td>" for name, value in row.items())
    note = f"<p>{html.escape(refusal)}</p>" if refusal else ""
    return f"<div><table><thead><tr>{names}</tr></thead><tbody><tr>{cells}</tr></tbody></table>{note}{picture}</div>"

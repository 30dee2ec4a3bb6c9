"""What a figure shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Plot:
    """Columns of a table, drawn against one of them. The fields are those of a [[plots]] table in docs/studies.md."""

    x: str
    y: Sequence[str]
    by: Sequence[str] = ()
    panels: str | None = None
    where: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    log_x: bool = False
    log_y: bool = False
    markers: Sequence[str] = ()
    dashed: Sequence[str] = ()
    intervals: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    title: str = ""
    caption: str = ""
    x_label: str = ""
    y_label: str = ""
    color: str = ""
    """The measure of a heat map, whose `y` is one axis and whose `by` makes panels."""
    levels: Sequence[float] | None = None
    log_color: bool = False
    colours: Mapping[str, int] = field(default_factory=dict)
    """Each column's place in the palette, where that is not its place in `y`. A study does not set this."""

"""What a sweep tells its user: a progress bar on a terminal, and the odd line that a log should have too."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def tell(line: str) -> None:
    if sys.stderr is not None:
        print(f"fastq: {line}", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(what: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each further amount done."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TextColumn(what, markup=False))
    clocks = (progress.TimeElapsedColumn(), progress.TextColumn("left"), progress.TimeRemainingColumn())
    console = Console(stderr=True)
    with progress.Progress(*columns, *clocks, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)

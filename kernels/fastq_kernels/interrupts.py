"""Keeps Ctrl-C out of the places where it does harm."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Deliver Ctrl-C when the block has ended. A library whose loading is cut short stays broken."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: pressed.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, pressed[0])


def off_main_thread(kernel: Callable[..., T], *arguments: Any) -> T:
    """Call a kernel that takes a `Generator`.

    Numba runs Python code to pass one, and does not check it for errors. So an interrupt there is a segmentation
    fault, and interrupts come only in the main thread.
    """
    from concurrent.futures import ThreadPoolExecutor  # not at the top, since `import fastq` loads this module

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(kernel, *arguments).result()

"""Keeps Ctrl-C out of the places where it does harm."""

import _thread
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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
    results: list[T] = []
    on_threads(lambda stopped: results.append(kernel(*arguments)), 1)
    return results[0]


def on_threads(work: Callable[[Callable[[], bool]], None], threads: int) -> None:
    """Call `work(stopped)` on so many threads, and wait for them. An interrupt or an error sets `stopped()`.

    The locks of `threading` and of executors are written in Python, and an interrupt within one leaves it held or
    released twice. So the waiting thread touches only what is written in C.
    """
    errors: list[BaseException] = []
    ended: list[None] = []
    wake: queue.SimpleQueue[None] = queue.SimpleQueue()
    started, leaving = 0, False

    def run() -> None:
        try:
            work(lambda: leaving or bool(errors))
        except BaseException as error:
            errors.append(error)
        ended.append(None)
        wake.put(None)

    def join() -> None:
        while len(ended) < started:
            with suppress(queue.Empty):
                wake.get(timeout=0.2)  # without a timeout Windows ignores Ctrl-C

    try:
        while started < threads:
            _thread.start_new_thread(run, ())
            started += 1
        join()
    finally:
        leaving = True
        join()
    if errors:
        raise errors[0]

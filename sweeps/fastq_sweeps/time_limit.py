"""Stops a point that has outrun its limit, on any thread. Time spent importing or compiling is not the point's."""

import ctypes
import gc
import re
import sys
import threading
import time
from types import FrameType

_TICK_SECONDS = 0.05
_AGAIN_SECONDS = 1.0
_MESSAGE = "The point ran past the time_limit of {:g} s."
_STORED = re.compile(r"OutOfTime: The point ran past the time_limit of (\S+) s\.")
_looking = threading.Lock()


class OutOfTime(BaseException):
    """Raised inside a point that has outrun its limit. No `except Exception` in the point can swallow it."""


def out_of_time(limit: float) -> str:
    """The error of such a point."""
    return f"OutOfTime: {_MESSAGE.format(limit)}"


def had_less_time(error: str, limit: float) -> bool:
    """Whether a stored error is that of a point which ran out of a shorter limit than this."""
    stored = _STORED.fullmatch(error)
    return stored is not None and float(stored[1]) < float(f"{limit:g}")


class Watchdog:
    """Raises `OutOfTime` in the thread that has entered it, once that has worked for `seconds`.

    It looks at the stacks at each tick. An exception inside an import or the compiler would spoil later points too.
    """

    def __init__(self, seconds: float | None) -> None:
        self._left = seconds
        self._base: FrameType | None = None
        self._ended, self._lock = threading.Event(), threading.Lock()

    def __enter__(self) -> None:
        if self._left is not None:
            self._thread, self._base = threading.get_ident(), sys._getframe(1)
            threading.Thread(target=self._watch, args=(self._left,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._ended.set()
            self._base = None  # the frame holds us and a chunk's rows: a cycle that would last until a full collection

    def _watch(self, left: float) -> None:
        before, was_preparing = time.perf_counter(), False
        while not self._ended.wait(_TICK_SECONDS):
            now, preparing = time.perf_counter(), self._is_preparing()
            if not (preparing or was_preparing):
                left -= now - before
            before, was_preparing = now, preparing
            if left < 0 and not preparing:
                with self._lock:
                    if not self._ended.is_set():
                        target = ctypes.c_ulong(self._thread)
                        ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(OutOfTime))
                left = _AGAIN_SECONDS  # a finaliser may have swallowed it

    def _is_preparing(self) -> bool:
        """Whether our thread is importing, or any is compiling: a point may have started threads of its own."""
        for thread, top in _stacks().items():
            frame: FrameType | None = top
            while frame is not None and frame is not self._base:
                name = frame.f_code.co_name
                if name == "_compile_for_args" or (name == "_find_and_load" and thread == self._thread):
                    return True
                frame = frame.f_back
        return False


def _stacks() -> dict[int, FrameType]:
    """Python 3.11 can deadlock if it collects garbage while it lists the frames (CPython's gh-106883)."""
    with _looking:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return sys._current_frames()
        finally:
            if collecting:
                gc.enable()

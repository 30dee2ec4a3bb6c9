import gc
import subprocess
import sys
import weakref

from fastq_sweeps.time_limit import Watchdog


def test_watching_busy_threads_does_not_deadlock_with_the_garbage_collector():
    script = """
import gc, threading, time
from fastq_sweeps.time_limit import Watchdog

def busy():
    while True:
        (lambda: time.sleep(0))()

for _ in range(4):
    threading.Thread(target=busy, daemon=True).start()
gc.set_threshold(1)
watchdog = Watchdog(1e9)
with watchdog:
    for _ in range(20_000):
        garbage = [threading.local()]
        garbage.append(garbage)
        watchdog._is_preparing()
print(gc.isenabled())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60).strip() == "True"


def test_a_chunk_is_freed_without_the_garbage_collector():
    def chunk():
        rows, watchdog = {1}, Watchdog(60)
        with watchdog:
            return weakref.ref(rows)

    gc.disable()
    try:
        assert chunk()() is None
    finally:
        gc.enable()

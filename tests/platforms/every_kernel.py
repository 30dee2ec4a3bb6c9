"""A pytest plugin that fails a run in which some kernel was never called.

`every_kernel.txt` lists a few tests that between them hold each kernel against a twin, a closed form or the other view.
"""

import pytest
from numba.core.registry import CPUDispatcher

from fastq_kernels.signatures import listed

called, call = set(), CPUDispatcher.__call__


def noting(kernel, *arguments, **keywords):
    called.add(f"{kernel.py_func.__module__.removeprefix('fastq_kernels.')}.{kernel.py_func.__name__}")
    return call(kernel, *arguments, **keywords)


CPUDispatcher.__call__ = noting


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    called.clear()
    try:
        return (yield)
    finally:
        item.user_properties.append(("kernels", sorted(called)))


def pytest_sessionfinish(session):
    if (terminal := session.config.pluginmanager.get_plugin("terminalreporter")) and terminal.stats.get("passed"):
        checked = {name for report in terminal.stats["passed"] for name in dict(report.user_properties)["kernels"]}
        if missed := sorted({line.partition("(")[0] for line in listed()} - checked):
            terminal.write_line(f"\nNo test that passed has called: {', '.join(missed)}")
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

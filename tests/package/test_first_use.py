"""Loading and compiling kernels: trouble there costs time, and never a result."""

import gc
import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

import fastq_kernels
from fastq_kernels.jit import IS_TUNED, KERNELS
from fastq_kernels.signatures import kernel_of, line_for, listed
from wheels import ROOT

CALL = "from fastq_kernels.tiny import double; print(double(21), sum(double.stats.cache_hits.values()))"
QUEUE = "fq.BatchQueue(arrivals={2: 0.25}, departures={1: 1})"

tuned = pytest.mark.skipif(not IS_TUNED, reason="this Numba has the plain cache")


@pytest.fixture
def python(tmp_path):
    """Runs a script beside a copy of the kernel package that has one small kernel, and an empty cache."""
    (tmp_path / "fastq_kernels").mkdir()
    for source in (ROOT / "kernels/fastq_kernels").glob("*.py"):
        shutil.copy(source, tmp_path / "fastq_kernels")
    (tmp_path / "fastq_kernels/tiny.py").write_text(
        "from fastq_kernels.jit import kernel\n"
        "@kernel\ndef double(x):\n    return 2 * x\n@kernel\ndef triple(x):\n    return 3 * x\n"
    )

    def run(script, stderr=subprocess.STDOUT, **options):
        variables = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        variables["TERM"] = "dumb"  # a moving progress bar would fill a terminal that nobody reads
        command = [sys.executable, "-B", "-c", script]
        done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, stderr=stderr, text=True, **options)
        return done.stdout.strip()

    return run


def last_line(script, **variables):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True)
    return (done.stderr if done.returncode else done.stdout).strip().splitlines()[-1]


@tuned
def test_a_full_disk_does_not_stop_a_kernel(python):
    resource = pytest.importorskip("resource")
    assert python(CALL, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))) == "42 0"


@tuned
def test_a_damaged_cache_is_compiled_again_and_mended(python, tmp_path):
    assert python(CALL) == "42 0"
    for pattern, damage in (("*.nbi", lambda b: b[:30]), ("*.nbc", lambda b: b[:300] + bytes([b[300] ^ 1]) + b[301:])):
        (path,) = (tmp_path / "cache").rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert python(CALL) == "42 0"
    assert python(CALL) == "42 1"


def on_a_terminal(python, script):
    ours, theirs = pytest.importorskip("pty", exc_type=ImportError).openpty()
    with open(ours, "rb", buffering=0) as screen:
        python(script, stderr=theirs)
        os.write(theirs, b"end")
        os.close(theirs)
        return screen.read(1 << 16).decode()


@tuned
def test_a_terminal_is_told_once_of_compiling(python):
    script = "from fastq_kernels.tiny import *; double(1), triple(1)"
    assert on_a_terminal(python, script).count("compiling") == 1
    assert on_a_terminal(python, script) == "end"


@tuned
def test_a_sweep_says_it_once_for_all_its_workers(python):
    script = """
import fastq as fq
def point(x):
    from fastq_kernels.tiny import double
    return {"y": double(x)}
fq.sweep(point, {"x": range(4)}, n_jobs=2)
"""
    assert on_a_terminal(python, script).count("compiling") == 1


@pytest.mark.parametrize("module", ["numpy.linalg", "numba.core.decorators", "numba.np.linalg"])
def test_ctrl_c_while_libraries_load_is_delivered_and_breaks_nothing(module):
    script = f"""
import signal, sys, fastq as fq
signal.signal(signal.SIGINT, signal.default_int_handler)
pending = [signal.SIGINT]
def press(event, details):
    if pending and event == "import" and details[0] == {module!r}:
        signal.raise_signal(pending.pop())
sys.addaudithook(press)
try:
    {QUEUE}.number_in_system().ppf(0.9)
except KeyboardInterrupt:
    print(round({QUEUE}.number_in_system().mean(), 9))
"""
    assert last_line(script) == "1.5"


def test_without_the_compiler_a_measure_runs_or_names_the_variable():
    exact = f"import fastq as fq; print(round({QUEUE}.number_in_system().mean(), 9))"
    assert last_line(exact, NUMBA_DISABLE_JIT="1") == "1.5"
    simulated = f"import fastq as fq; {QUEUE}.simulate(10**5, 1).number_in_system().mean()"
    assert "Unset NUMBA_DISABLE_JIT" in last_line(simulated, NUMBA_DISABLE_JIT="1")


@tuned
def test_processes_that_miss_at_once_compile_once(python):
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(python, [CALL] * 3)) == ["42 0", "42 1", "42 1"]


def test_numba_compiles_a_users_function_as_usual_afterwards(python):
    script = (
        "import gc, numba, numpy as np; from fastq_kernels.tiny import double; double(1)\n"
        "print(numba.njit(lambda n: double(n) + np.arange(n).sum())(4), gc.isenabled())"
    )
    assert python(script) == "14 True"


def test_every_kernel_has_one_listed_signature():
    for module in pkgutil.walk_packages(fastq_kernels.__path__, "fastq_kernels."):
        importlib.import_module(module.name)
    assert [line_for(*kernel_of(line)) for line in listed()] == listed()
    assert Counter(kernel_of(line)[0] for line in listed()) == Counter(KERNELS)


def test_nothing_is_left_to_compile_after_the_command():
    command = [sys.executable, "-m", "fastq", "compile"]
    assert "kernels are ready" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    script = (
        f"import fastq as fq; from fastq_kernels.jit import KERNELS; {QUEUE}.summary(); {QUEUE}.simulate().summary()\n"
        "print(*(any(getattr(each.stats, count) for each in KERNELS) for count in ('cache_hits', 'cache_misses')))"
    )
    assert last_line(script) == "True False"


HIDE = """
import builtins, numba
usual = builtins.__import__
def without(module, scope=None, local=None, names=(), level=0):
    if module.startswith("numba.core") and scope["__name__"].startswith("fastq"):
        raise ImportError(module)
    return usual(module, scope, local, names, level)
builtins.__import__ = without
"""


@pytest.mark.parametrize(
    "change", [HIDE, "import numba; numba.__version__ = '0.99.0'", "import os; os.environ['FASTQ_PLAIN_NUMBA'] = '1'"]
)
def test_another_numba_compiles_and_caches_in_the_plain_way(python, change):
    script = f"{change}\nfrom fastq_kernels.jit import IS_TUNED; print(IS_TUNED, end=' ')\n{CALL}"
    assert [python(script), python(script)] == ["False 42 0", "False 42 1"]


def test_plain_compilation_gives_the_same_bits():
    script = f"""
import fastq as fq
laws = {QUEUE}.sojourn_time(), {QUEUE}.simulate(10**6, 1).number_in_system()
print([(float(law.mean()).hex(), float(law.sf(3)).hex()) for law in laws])
"""
    assert last_line(script, FASTQ_PLAIN_NUMBA="1") == last_line(script) and "0x" in last_line(script)


@tuned
def test_lean_compilation_leaves_numba_as_it_was_even_after_an_error():
    from numba.core.types.functions import BaseFunction

    from fastq_kernels.lean import lean_compilation

    def settings():
        return BaseFunction.get_call_type, context.codegen()._library_class, gc.isenabled()

    context = kernel_of(listed()[0])[0].targetctx
    before = settings()
    with pytest.raises(ZeroDivisionError), lean_compilation(context):
        assert all(during != usual for during, usual in zip(settings(), before))
        raise ZeroDivisionError
    assert settings() == before


def test_threads_that_load_kernels_leave_numbas_folder_alone():
    script = """
import sys, numba, fastq as fq, fastq_kernels.jit
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-5)
before = numba.config.CACHE_DIR
list(ThreadPoolExecutor(4).map(fq.__getattr__, ["MultiServerQueue", "BulkServiceQueue", "Tandem", "SemiMarkovQueue"]))
print(numba.config.CACHE_DIR == before)
"""
    assert last_line(script) == "True"

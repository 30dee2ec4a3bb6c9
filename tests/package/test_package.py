"""The package as it is installed, and its compiled code."""

import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from wheels import ROOT, install_wheel, run_installed

X86 = platform.machine().lower() in ("x86_64", "amd64")


def python(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_loads_nothing_heavy_and_compiles_nothing():
    script = (
        "import sys, fastq as fq; [getattr(fq, name) for name in fq.__all__]\n"
        "from fastq_kernels.jit import KERNELS\n"
        "print([m for m in ('scipy.stats', 'pandas', 'matplotlib', 'dask') if m in sys.modules],"
        " sum(len(kernel.signatures) for kernel in KERNELS))"
    )
    assert python(script) == "[] 0"


def test_the_wheel_runs_a_study_where_nothing_is_writable(tmp_path):
    wheel, site = install_wheel(tmp_path)
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {
        "fastq",
        "fastq_kernels",
        "fastq_sweeps",
    }
    assert {"fastq/py.typed", "fastq/studies/bundled/heavy-traffic.toml"} <= set(names)

    # A file where a folder should go stops even root from writing.
    for blocked in (site / "fastq_kernels/__pycache__", tmp_path / "cache"):
        blocked.write_text("")
    (tmp_path / "one.toml").write_text(
        '[grid]\nrate = [3]\n[measures]\nmean = "BatchQueue({1: rate}, {1: 4}).number_in_system().mean()"\n'
    )
    run_installed(site, "run", "one.toml", "--out", "out", XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert float((tmp_path / "out/results.csv").read_text().splitlines()[1].split(",")[1]) == pytest.approx(3)


@pytest.mark.parametrize("callee", ["inner", "below.inner", "solvers.inner"])
def test_editing_a_callee_invalidates_its_callers_cache(tmp_path, callee):
    package = tmp_path / "fastq_kernels"
    for folder in (package, package / "below", package / "solvers"):
        folder.mkdir()
        (folder / "__init__.py").touch()
    for source in (ROOT / "kernels/fastq_kernels").glob("*.py"):
        shutil.copy(source, package)
    (package / "solvers/outer.py").write_text(
        f"from fastq_kernels.{callee} import value\nfrom fastq_kernels.jit import kernel\n"
        "@kernel\ndef outer():\n    return value()\n"
    )
    script = "from fastq_kernels.solvers.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    for value, expected in ((1, "1 0"), (1, "1 1"), (22, "22 0")):
        (package / f"{callee.replace('.', '/')}.py").write_text(
            f"from fastq_kernels.jit import subkernel\n@subkernel\ndef value():\n    return {value}\n"
        )
        assert python(script, PYTHONPATH=str(tmp_path)) == expected


LANES = """
import re, fastq as fq
from fastq_kernels.simulation.lanes import run_walk
tandem = fq.Tandem({1: 1, 3: 0.2}, [{1: 1, 2: 1}, {1: 3}])
models = [fq.BatchQueue({1: 1, 9: 1e-8}, {1: 2}), fq.GeometricBatchQueue(fq.Batches(0.2, fq.Geometric(2)), {2: 1})]
laws = [model.simulate(10**6, 1).number_in_system() for model in models]
laws.append(tandem.simulate(10**6, 1).number_in_system(1))
print([law.pmf(range(20)).tolist() for law in laws])
"""


@pytest.mark.skipif(not X86, reason="reads x86 assembly")
def test_lanes_are_vector_code_and_give_the_same_numbers_without_avx(tmp_path):
    oldest = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2", "NUMBA_CACHE_DIR": str(tmp_path)}
    listing = "print(len(re.findall(r'\\b(pxor|pslld|pcmpgtd|paddd)\\b', *run_walk.inspect_asm().values())))"
    numbers, instructions = python(LANES + listing, **oldest).splitlines()
    assert int(instructions) > 50
    assert python(LANES) == numbers


def test_the_citation_file_has_this_version():
    import fastq

    assert f"version: {fastq.__version__}\n" in Path(ROOT / "CITATION.cff").read_text(encoding="utf-8")

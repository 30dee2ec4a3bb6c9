"""The manual's examples and the docstrings' run, and the reference page matches the code."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastq as fq
from fastq._value import Model, View

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [found.name for found in pkgutil.walk_packages(fq.__path__, "fastq.") if "__main__" not in found.name]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), scope)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"^print\(.*\)  # -> (.*)$", block, re.MULTILINE):
            assert promised in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


def test_docstring_examples_hold():
    results = [doctest.testmod(importlib.import_module(name), extraglobs={"fq": fq, "np": np}) for name in MODULES]
    assert sum(result.attempted for result in results) > 50 and not any(result.failed for result in results)


def leaves(kind):
    return [leaf for child in kind.__subclasses__() for leaf in leaves(child) or [child]]


def test_every_model_and_view_has_an_example():
    for name in MODULES:
        importlib.import_module(name)
    kinds = [kind for kind in leaves(Model) + leaves(View) if kind.__module__.startswith("fastq.")]
    assert [kind for kind in kinds if ">>>" not in (kind.__doc__ or "")] == []


def test_the_reference_page_is_current():
    written = subprocess.run([sys.executable, ROOT / "docs/write_reference.py", "-"], capture_output=True, check=True)
    assert written.stdout.decode() == (ROOT / "docs/reference.md").read_text(encoding="utf-8"), "run `make reference`"

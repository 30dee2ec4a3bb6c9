"""The manual's examples and the docstrings' run, its links and formulas are sound, and the reference is whole."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import fastq as fq
import outline
from fastq._value import Model, View
from fastq.studies.bundle import bundled_studies

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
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
        for promised in re.findall(r"  # -> (.*)$", block, re.MULTILINE):
            assert promised in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_formulas_survive_githubs_markdown(page):
    text = re.sub(r"```.*?```|`[^`]*`", "code", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    displayed = re.compile(r"(?<=\n\n)\$\$([^$]+)\$\$(?=\n\n|\n\Z)")
    inline = re.compile(r"(?<![^\s(])\$([^$\n]+)\$(?!\w)")
    rest = displayed.sub("", text)
    assert [line for line in inline.sub("", rest).splitlines() if "$" in line] == []
    mangled = re.compile(r"\\[^a-zA-Z ]|[*|]|\\operatorname|[})\]']_|\]\(|<[a-zA-Z]")
    assert [formula for formula in displayed.findall(text) + inline.findall(rest) if mangled.search(formula)] == []


def test_the_gallery_shows_every_bundled_study():
    text = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"\(figures/study-(.+)\.png\)\n\n`fastq run \1 ", text)) == sorted(bundled_studies())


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


def test_every_public_name_and_member_has_a_docstring_and_is_in_the_reference():
    for name in MODULES:
        importlib.import_module(name)
    listed = {entry.thing for section in outline.SECTIONS for entry in outline.entries(section)}
    views = [kind for kind in leaves(View) if kind.__module__.startswith("fastq.")]
    assert {*(getattr(fq, name) for name in fq.__all__), *views} <= listed
    assert [thing for thing in listed if not thing.__doc__] == []
    for kind in filter(inspect.isclass, listed):
        public = {name for name in dir(kind) if name[0] != "_"}
        assert [name for name in outline.members(kind) if not inspect.getdoc(getattr(kind, name))] == [], kind
        elsewhere = {
            name for base in (float, Exception, fq.Distribution) if issubclass(kind, base) for name in dir(base)
        }
        arguments = set(inspect.signature(kind.__init__).parameters)
        assert public <= {*outline.members(kind), *elsewhere, *arguments}, kind

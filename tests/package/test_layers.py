"""Who may import whom, and what editors can show."""

import inspect
import re

import fastq as fq
from fastq._value import Value, View
from wheels import ROOT

LAYERS = ["numerics", "laws", "distributions", "simulation", "models"]
APPLICATIONS = ["language", "studies", "tables", "report", "tune", "cli"]
BUILDS_ON = {
    "kendall": {"multi_server"},
    "networks": {"batch"},
    "processor_sharing": {"batch"},
    "multi_server": {"semi_markov"},
    "priority": {"semi_markov", "multi_server"},
}


def imported(folder, pattern):
    """The names that follow `pattern` in the folder's import lines."""
    texts = [source.read_text(encoding="utf-8") for source in (ROOT / folder).rglob("*.py")]
    assert texts
    return {name for text in texts for name in re.findall(rf"^\s*(?:from|import) {pattern}(\w+)", text, re.MULTILINE)}


def test_the_packages_import_downwards_only():
    assert not imported("kernels", "") & {"fastq", "fastq_sweeps"}
    assert not imported("sweeps", "") & {"fastq", "fastq_kernels"}


def test_each_layer_imports_only_those_before_it():
    for place, layer in enumerate(LAYERS):
        assert not imported(f"fastq/{layer}", r"fastq\.") & {*LAYERS[place + 1 :], *APPLICATIONS}, layer


def test_families_keep_apart():
    for folder in (ROOT / "fastq/models").glob("[a-z]*/"):
        assert imported(folder, r"fastq\.models\.") <= {folder.name, *BUILDS_ON.get(folder.name, ())}


def test_kernels_import_each_other_in_the_form_that_keys_the_cache():
    for source in (ROOT / "kernels").rglob("*.py"):
        for line in re.findall(r"^\s*(?:from|import) (?:fastq_kernels|\.).*", source.read_text("utf-8"), re.MULTILINE):
            module = re.fullmatch(r"from (fastq_kernels[\w.]+) import .*", line.lstrip())
            assert module and (ROOT / "kernels" / f"{module[1].replace('.', '/')}.py").exists(), line


def test_public_arguments_have_named_types():
    public = [getattr(fq, name) for name in fq.__all__]
    kinds = [Value, View, fq.Distribution]
    for kind in kinds[:2]:
        kinds += descendants(kind)
    functions = [thing for thing in public if inspect.isfunction(thing)]
    functions += [thing.__init__ for thing in public if isinstance(thing, type) and issubclass(thing, Value)]
    functions += [f for kind in kinds for name, f in vars(kind).items() if name[0] != "_" and inspect.isfunction(f)]
    vague = [
        f"{function.__qualname__}({parameter.name})"
        for function in functions
        for parameter in inspect.signature(function).parameters.values()
        if str(parameter.annotation) == "typing.Any" and parameter.kind is not parameter.VAR_KEYWORD
    ]
    assert vague == []


def descendants(kind):
    return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]

"""Write reference.md from the docstrings. With the argument "-", print it instead."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fastq as fq
from fastq._value import Law, Model, View, lazy
from fastq.distributions.simulated import Simulated


def signature(function: Any) -> str:
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([parameter for parameter in parameters if parameter.name != "self"]))


def prose(thing: Any) -> str:
    """The docstring, with its example fenced."""
    text, prompt, example = (inspect.getdoc(thing) or "").partition(">>>")
    return text.strip() + (f"\n\n```pycon\n{prompt}{example}\n```" if prompt else "")


def members(kind: type, skipped: type = object) -> dict[str, Any]:
    arguments = inspect.signature(kind).parameters
    names = dict.fromkeys(name for base in kind.__mro__ for name in vars(base))
    public = [name for name in names if name[0] != "_" and name not in arguments and not hasattr(skipped, name)]
    return {name: inspect.getattr_static(kind, name) for name in public}


def table(kind: type, skipped: type = object) -> Iterator[str]:
    rows = []
    for name, member in members(kind, skipped).items():
        call = "" if isinstance(member, property | lazy) else signature(member)
        meaning = re.sub(r"\s+", " ", inspect.getdoc(getattr(kind, name)) or "").replace("|", "\\|")
        if not meaning:
            raise SystemExit(f"{kind.__name__}.{name} has no docstring.")
        rows.append(f"| `{name}{call}` | {meaning} |")
    if rows:
        yield "\n".join(["| member | meaning |", "|---|---|", *rows])


def returned_view(function: Any) -> type | None:
    kind = getattr(function, "__annotations__", {}).get("return")
    kind = function.__globals__.get(kind) if isinstance(kind, str) else kind
    return kind if isinstance(kind, type) and issubclass(kind, View) else None


def entry(name: str) -> Iterator[str]:
    thing = getattr(fq, name)
    yield f"### {name}"
    yield f"`fq.{name}{signature(thing)}`"
    yield prose(thing)
    if view := returned_view(thing):
        yield from table(view)
    elif isinstance(thing, type):
        yield from table(thing)
        for method, member in members(thing).items():
            if view := returned_view(member):
                yield f"#### {name}.{method}"
                yield prose(view)
                yield from table(view)


def named(base: type) -> list[str]:
    return [name for name in fq.__all__ if isinstance(kind := getattr(fq, name), type) and issubclass(kind, base)]


def page() -> Iterator[str]:
    yield "# Reference"
    yield (
        "Everything public is reached from `import fastq as fq`, and is on this page. Submodules are internal. "
        "`make reference` writes the page from the docstrings."
    )
    functions = [name for name in fq.__all__ if inspect.isfunction(getattr(fq, name))]
    for title, names in (("Models", named(Model)), ("Functions", functions), ("Laws", named(Law))):
        yield f"## {title}"
        for name in names:
            yield from entry(name)
    yield "## Distributions"
    for kind in (fq.Distribution, fq.CountDistribution, fq.ContinuousDistribution):
        yield f"### {kind.__name__}"
        yield prose(kind)
        yield from table(kind, object if kind is fq.Distribution else fq.Distribution)
    yield "### Simulated distributions"
    yield from table(Simulated, fq.Distribution)
    yield "## Errors and warnings"
    yield "\n".join(f"- `fq.{name}`: {prose(getattr(fq, name))}" for name in named(Exception))


if __name__ == "__main__":
    text = ("\n\n".join(page()) + "\n").encode()
    if sys.argv[1:] == ["-"]:
        sys.stdout.buffer.write(text)
    else:
        Path(__file__).with_name("reference.md").write_bytes(text)

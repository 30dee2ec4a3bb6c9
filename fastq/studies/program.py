"""A study's definitions and measures: checked once, then evaluated at each point."""

import keyword
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from fastq.errors import ParameterError, TooLargeError
from fastq.language import NUMBER, Kind, Language, names_in
from fastq.language.compiler import ending_hint
from fastq.language.guard import MOST_IN_ALL, SCALARS
from fastq.language.kinds import PLAIN
from fastq_sweeps.chunks import Evaluate, PartialResult, real_number
from fastq_sweeps.errors import message_of
from fastq_sweeps.grid import RESERVED


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put the place of a mistake before its message."""
    try:
        yield
    except (ParameterError, TooLargeError) as problem:
        raise type(problem)(f"{place}: {problem}") from None


@dataclass(frozen=True, slots=True)
class Line:
    name: str
    is_measure: bool
    run: Callable[[], Any]
    slot: str
    axes: tuple[str, ...]
    """Those that it depends on, directly or through earlier lines."""
    seeded: bool


@dataclass(frozen=True)
class Program:
    """Text only, so that it can travel to a worker. `axes` tells for each axis whether it holds numbers alone."""

    axes: Mapping[str, bool]
    definitions: Mapping[str, str]
    measures: Mapping[str, str]

    def compile(self, language: Language) -> list[Line]:
        """The lines in order, or an error that names the first wrong one."""
        known: dict[str, Kind] = {"seed": NUMBER} | {
            name: NUMBER if only else PLAIN for name, only in self.axes.items()
        }
        depends = {name: {name} for name in self.axes}
        lines: list[Line] = []
        for section, texts in (("define", self.definitions), ("measures", self.measures)):
            for name, text in texts.items():
                with at(f"{section}.{name}"):
                    is_measure = section == "measures"
                    self._check_name(name, is_measure)
                    if later := sorted(
                        names_in(text) & self.definitions.keys() - known.keys() - language.functions.keys()
                    ):
                        raise ParameterError(f"{later[0]!r} is used before it is defined. Move its line up.")
                    aliases = {} if "seed" in self.axes else {"seed": f"seed of {len(lines)}"}
                    compiled = language.compile(text, known, aliases)
                    if is_measure and (compiled.kind.classes or compiled.kind.calls):
                        raise ParameterError(f"A measure must be a number. {ending_hint(compiled.kind)}")
                used = set().union(*(depends.get(other, ()) for other in compiled.uses))
                shadowed = is_measure and name in known
                if not shadowed:
                    known[name], depends[name] = compiled.kind, used
                slot = language.slot(f"measure {name}" if shadowed else name)
                axes = tuple(axis for axis in self.axes if axis in used)
                lines.append(
                    Line(name, is_measure, compiled.run, slot, axes, bool(aliases) and "seed" in compiled.uses)
                )
        return lines

    def __call__(self, caught: list[str]) -> Evaluate:
        return _Evaluator(self, caught).evaluate

    def _check_name(self, name: str, is_measure: bool) -> None:
        if name in self.axes:
            raise ParameterError(f"{name!r} is already an axis. Choose another name.")
        if name in (RESERVED if is_measure else ("seed",)):
            raise ParameterError(f"The name {name!r} is taken by fastq. Choose another.")
        if not (name.strip() if is_measure else name.isidentifier() and not keyword.iskeyword(name)):
            raise ParameterError("A name is letters, digits and underscores, and no keyword of Python. Choose another.")


class _Evaluator:
    """Keeps each line's value, warnings and failure until an axis that the line depends on changes."""

    def __init__(self, program: Program, caught: list[str]) -> None:
        language = Language()
        self._lines = lines = program.compile(language)
        self._variables, self._guard, self._caught = language.variables, language.guard, caught
        self._bits = bits = {name: 2 << position for position, name in enumerate(program.axes)}
        inputs = [(language.slot(name), bit) for name, bit in bits.items()]
        inputs += [(language.slot(f"seed of {k}"), 0) for k, line in enumerate(lines) if line.seeded]
        self._inputs = [(position, slot, bit) for position, (slot, bit) in enumerate(inputs)]
        self._variables |= dict.fromkeys(slot for slot, _ in inputs)
        self._stale: dict[int, list[tuple[Line, Callable[[], Any], str, str]]] = {}
        self._fresh = True
        self._row = dict.fromkeys(program.measures, math.nan)
        self._warnings: dict[str, list[str]] = {}
        self._failures: dict[str, tuple[str, str]] = {}
        self._held: dict[str, int] = {}
        self._noted = False
        """Whether any of those three may have an entry."""
        needed = set().union(*map(names_in, (*program.definitions.values(), *program.measures.values())))
        self._reported = [line.slot for line in lines if line.is_measure or line.name not in needed]

    def evaluate(self, values: tuple[Any, ...]) -> dict[str, float]:
        variables, guard, caught, row = self._variables, self._guard, self._caught, self._row
        changed = -1 if self._fresh else 0
        self._fresh = True  # until this point ends: it may be cut short, with half of its lines done
        for position, slot, bit in self._inputs:
            value, before = values[position], variables[slot]
            if value is not before and (before != value or type(before) is not type(value)):
                variables[slot] = value
                changed |= bit
        stale = self._stale.get(changed) or self._list_stale(changed)
        if self._noted:
            for _, _, slot, _ in stale:
                for notes in (self._warnings, self._failures, self._held):
                    notes.pop(slot, None)
            self._noted = bool(self._warnings or self._failures or self._held)
        for line, run, slot, measure in stale:
            guard.spent = 0
            try:
                value = variables[slot] = run()
                if measure:
                    row[measure] = value if type(value) is float else real_number(value)
                elif guard.spent > 1000 and type(value) not in SCALARS:
                    self._noted = True
                    self._hold(line)
            except Exception as problem:
                self._noted = True
                self._fail(line, problem)
            if caught:
                self._noted, self._warnings[slot] = True, caught[:]
                caught.clear()
        self._fresh = False
        if self._noted:
            caught.extend(message for line in self._lines for message in self._warnings.get(line.slot, ()))
            if self._failures and (reason := self._reason()):
                raise PartialResult(row.copy(), reason)
        return row

    def _list_stale(self, changed: int) -> list[tuple[Line, Callable[[], Any], str, str]]:
        """The lines to run again, unpacked for the loop above: each with its name only if it is a measure."""
        if changed not in self._stale:
            lines = [line for line in self._lines if changed & self._mask(line)]
            self._stale[changed] = [(line, line.run, line.slot, line.name * line.is_measure) for line in lines]
        return self._stale[changed]

    def _mask(self, line: Line) -> int:
        return 1 + sum(self._bits[axis] for axis in line.axes)  # the 1 is set in `changed` only on a fresh start

    def _hold(self, line: Line) -> None:
        earlier = self._lines[: self._lines.index(line)]
        if self._guard.spent + sum(self._held.get(other.slot, 0) for other in earlier) > MOST_IN_ALL:
            raise TooLargeError(f"The definitions together make more than the limit of {MOST_IN_ALL:,} numbers.")
        self._held[line.slot] = self._guard.spent

    def _fail(self, line: Line, problem: Exception) -> None:
        """A failed line has no value, so a line that reads it fails too, and takes on its reason."""
        self._variables.pop(line.slot, None)
        if line.is_measure:
            self._row[line.name] = math.nan
        inherited = self._failures.get(problem.name or "") if isinstance(problem, NameError) else None
        self._failures[line.slot] = inherited or (message_of(problem), line.name)

    def _reason(self) -> str:
        """Why measures failed. A definition that a conditional has steered round is no failure."""
        places: dict[str, dict[str, None]] = {}
        for slot in self._reported:
            if slot in self._failures:
                message, name = self._failures[slot]
                places.setdefault(message, {})[name] = None
        return "; ".join(f"{message} (in {', '.join(names)})" for message, names in places.items())

"""What each request adds to the time of its batch, from an expression in the columns of its row."""

import keyword
import re
from typing import Any

import numpy as np

from fastq._checks import shown
from fastq.errors import FastqError, ParameterError
from fastq.language import Language
from fastq.language.compiler import names_in
from fastq.language.kinds import NUMBER as SCALAR
from fastq.language.kinds import PLAIN
from fastq.tables.numbers import numbers
from fastq.tables.read import Table
from fastq.tune.columns import NUMBER, kind_of, listed
from fastq.tune.rows import as_text
from fastq.tune.service import SECONDS
from fastq_kernels.arrays import Floats

_TEXT_OR_PATH = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|(?<![\w.])([^\W\d]\w*(?:\.\w+)+)""")
_OVER_ROWS = {"sum", "prod", "mean", "median", "std", "var", "quantile", "cumsum", "diff"}


class Formula:
    """A cell is only ever the value of a variable: a number in a column of numbers, and else text."""

    def __init__(self, flag: str, text: str, first: Table) -> None:
        self._flag, self._language = flag, Language()
        text = _TEXT_OR_PATH.sub(lambda found: found[0].replace(".", "_") if found[1] else found[0], text)
        found = {name: column for name in sorted(names_in(text)) if (column := self._column(first, name))}
        for name in sorted(names_in(text) & _OVER_ROWS - found.keys()):
            raise ParameterError(f"{flag} sees one request at a time, so {name}() cannot go over the log.")
        kinds = {name: SCALAR if kind_of(first.columns[column]) == NUMBER else PLAIN for name, column in found.items()}
        try:
            compiled = self._language.compile(text, kinds)
        except ParameterError as problem:
            cause = str(problem).removesuffix(" Make it an axis, or define it earlier.")
            known = listed([_spelled(name) for name in first.columns])
            raise ParameterError(f"{flag}: {cause} The columns of {first.source} are written {known}.") from None
        self._run = compiled.run
        self._variables = [(name, found[name], kinds[name] is SCALAR) for name in sorted(compiled.uses)]
        self.columns = [column for _, column, _ in self._variables]

    def _column(self, table: Table, name: str) -> str | None:
        """As it is spelled; else in another letter case; else by the end of its path."""
        for matches in (
            lambda column: column == name,
            lambda column: _spelled(column) == name,
            lambda column: _spelled(column).casefold() == name.casefold(),
            lambda column: _spelled(column.rpartition(".")[2]).casefold() == name.casefold(),
        ):
            if len(alike := list(filter(matches, table.columns))) > 1:
                raise ParameterError(f"{self._flag}: {name!r} could be {listed(alike)}. Name one in full.")
            if alike:
                return alike[0]
        return None

    def seconds(self, table: Table) -> Floats:
        """For each row. Rows that agree in these columns are worked out once."""
        groups, firsts, columns = np.zeros(len(table.rows), np.int64), np.zeros(1, np.int64), []
        for _, column, is_number in self._variables:
            if is_number:
                values, codes = np.unique(numbers(table, column), return_inverse=True)
            else:
                texts = as_text(table, column).combine_chunks().dictionary_encode()
                values, codes = texts.dictionary.to_numpy(zero_copy_only=False), texts.indices.to_numpy()
            _, firsts, groups = np.unique(groups * len(values) + codes, return_index=True, return_inverse=True)
            columns.append((values, codes))
        slots = [Language.slot(name) for name, _, _ in self._variables]
        cells = zip(firsts, *(values[codes[firsts]].tolist() for values, codes in columns))
        return np.array([self._of_row(table, row, dict(zip(slots, given))) for row, *given in cells])[groups]

    def _of_row(self, table: Table, row: int, variables: dict[str, Any]) -> float:
        self._language.variables.update(variables)
        self._language.guard.spent = 0
        try:
            value = self._run()
            value = value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value
            if isinstance(value, int | float) and 0 <= value <= SECONDS[1]:
                return float(value)
            cause = f"it gives {shown(value)}, which is not from 0 to {SECONDS[1]:g} s"
        except (FastqError, ArithmeticError, LookupError, TypeError, ValueError) as problem:
            cause = f"it has no entry {shown(problem.args[0])}" if isinstance(problem, KeyError) else str(problem)
        held = ", ".join(
            f"{name} is {shown(value)}" for (name, _, _), value in zip(self._variables, variables.values())
        )
        raise ParameterError(
            f"{self._flag}: in {table.source}, {table.place} {table.rows[row]}{f', where {held}' if held else ''}: "
            f"{cause.rstrip('.')}. Mend the expression, or leave such rows out with --where."
        )


def _spelled(column: str) -> str:
    """A column's name as a variable: "Request tokens" is Request_tokens, and usage.total is usage_total."""
    name = re.sub(r"\W+", "_", column).strip("_")
    return f"{name}_" if keyword.iskeyword(name) else f"column_{name}" if name[:1].isdigit() else name

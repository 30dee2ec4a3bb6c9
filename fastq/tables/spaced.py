"""Lines whose fields are parted by spaces: access logs, W3C logs, key=value logs and padded tables.

Arrow's CSV reader knows neither brackets, runs of spaces nor escaped quotes, so its regular expressions do the work.
"""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError
from fastq.tables import dates
from fastq.tables.layout import has_times, is_wordy
from fastq.tables.numbers import looks_numeric
from fastq.tables.read import check_width

ACCESS, RAGGED = "an access log", "lines of free text"
COMMENT = r"^(?:#|;|%|//|(?:={2,}|-{2,}|\*{2,}) |[-=+ ]{4,}$)"
DIRECTIVE = r"(?i)^#\s*fields(?::\s*|\t)"

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_WORD = rf'(?:{_QUOTED}|[^\s"])+'
_ZONE = r"[-+][01]\d:?[034][05]|UTC|GMT|[CEW]ES?T|[ECMP][SD]T"
_CLOCK = rf"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?(?: (?:{_ZONE}))?"
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_SPELLED = (
    rf"[A-Z][a-z][a-z] {_MONTH} +\d\d? {_CLOCK} \d{{4}}"
    rf"|(?:[A-Z][a-z][a-z],? )?(?:{_MONTH} +\d\d?|\d\d? {_MONTH})(?:,? \d{{4}})? {_CLOCK}"
)
_COMMA_IN_TIME = rf"(?<=:\d\d),\d{{3,9}}\s|{_MONTH} +\d\d?, |, \d\d? {_MONTH}"
_FIELD = rf"\[[^\]]*\]|{_SPELLED}|{_CLOCK}|{_WORD}|\S+"
_DATED_FIELD = rf"\d+[-/.]\w+[-/.]\d+ {_CLOCK}|{_FIELD}"
_DECLARED_FIELD = rf'(?:"[^"]*")+|{_QUOTED}|\S+'  # W3C doubles a quote, and leaves a backslash as it is
_ACCESS_LINE = rf"^\S+ \S+ .*?\s\[\d\d?/\w+/\d{{4}}[: ][^\]]+\]\s+(?:{_QUOTED})+\s+(?:\d{{3}}|-)(?:\s|$)"
_ACCESS_NAMES = ["client", "identity", "user", "time", "request", "status", "bytes", "referer", "agent"]
_KEY = re.compile(r"([A-Za-z_@][\w.@-]*)=")


@dataclass(frozen=True)
class Spaced:
    """`field` is the pattern of one field. If `strict`, a line with another number of them is an error."""

    names: list[str]
    field: str = _FIELD
    gap: str = r"\s+"
    strict: bool = False
    has_header: bool = True
    skipped: int = 0
    """The lines before the data, without comments and empty ones."""
    form: str = ""

    def columns(self, lines: Any, numbers: Any, wanted: Collection[str], source: str) -> dict[str, Any]:
        columns, done, rest = {}, 0, lines
        for place, name in enumerate(self.names):
            if name in wanted or not wanted:
                rest, done = self._after(rest, place - done), place
                columns[name] = _captured(rest, rf"^(?P<cell>{self.field})(?:{self.gap}|$)")
        if self.strict:
            last = self._after(rest, len(self.names) - 1 - done)
            wrong = pc.or_(pc.equal(last, ""), pc.not_equal(self._after(last, 1), ""))
            _refuse(wrong, numbers, source, f"there are not {len(self.names)} fields, as in the other lines")
        return columns

    def _after(self, lines: Any, fields: int) -> Any:
        """Without a group to capture, the search runs some ten times as fast."""
        for step in [32] * (fields // 32) + [fields % 32] * (fields % 32 > 0):
            lines = pc.replace_substring_regex(lines, rf"^(?:(?:{self.field})(?:{self.gap}|$)){{0,{step}}}", "")
        return lines


class _Access(Spaced):
    """The common and combined formats. What comes before the time may hold spaces, so fields count from there."""

    def columns(self, lines: Any, numbers: Any, wanted: Collection[str], source: str) -> dict[str, Any]:
        wrong = pc.invert(pc.match_substring_regex(lines, _ACCESS_LINE))
        _refuse(wrong, numbers, source, "this is not a whole line of an access log")
        asked = wanted or [*self.names, "method", "path"]
        columns = {
            name: _captured(lines, pattern)
            for name, pattern in zip(self.names, (r"^(?P<c>\S+)", r"^\S+ (?P<c>\S+)", r"^\S+ \S+ (?P<c>.*?)\s\["))
            if name in asked
        }
        rest = pc.replace_substring_regex(lines, r"^.*?\s\[", "")
        if "time" in asked:
            columns["time"] = pc.list_element(pc.split_pattern(rest, "]", max_splits=1), 0)
        if set(asked) - columns.keys():
            rest = pc.replace_substring_regex(rest, r"^[^\]]*\]\s+", "")
            columns |= Spaced(self.names[4:]).columns(rest, numbers, asked, source)
            for name, pattern in (("method", r'^"(?P<c>[^\s"]*)'), ("path", r'^"[^\s"]* (?P<c>[^\s"?]*)')):
                if name in asked:
                    columns[name] = _captured(rest, pattern)
        return columns


class _Keyed(Spaced):
    """key=value, in any order."""

    def columns(self, lines: Any, numbers: Any, wanted: Collection[str], source: str) -> dict[str, Any]:
        return {
            name: _captured(lines, rf"^(?:{_WORD}\s+)*?{re.escape(name)}=(?P<cell>{_WORD}|)")
            for name in wanted or self.names
        }


def declared(directive: str, source: str, tabs: bool) -> Spaced:
    """From a #Fields line."""
    names = _distinct(re.sub(DIRECTIVE, "", directive).split(), source)
    return Spaced(names, r"[^\t]*", r"\t") if tabs else Spaced(names, _DECLARED_FIELD, strict=True)


def find_spaced(sample: list[str], expected: Collection[str], source: str) -> Spaced | None:
    """The layout of the first lines, which are not empty; None if they are a table with a separator, or one column."""
    comments = [line for line in sample if re.match(COMMENT, line)]
    lines = [line[:10_000] for line in sample if not re.match(COMMENT, line)]
    for comment in comments:
        if re.match(DIRECTIVE, comment) and not re.search("[,;|]", comment):
            return declared(comment, source, any("\t" in line for line in lines[:1]))
    if not lines:
        return None
    if 2 * len(hits := [line for line in lines if re.match(_ACCESS_LINE, line, re.ASCII)]) >= len(lines):
        rest = max((_split(line.split("] ", 1)[-1], _FIELD) for line in hits), key=len)
        named = _ACCESS_NAMES[: 9 if len(rest) > 4 and rest[3][0] == rest[4][0] == '"' else 7]
        return _Access(_distinct(named + [""] * (len(rest) + 4 - len(named)), source), form=ACCESS)
    rows = [_split(line, _FIELD) for line in lines]
    if _has_separator(lines, rows):
        return None
    if 2 * sum(len(row) > 1 and all(map(_KEY.match, row)) for row in rows) > len(rows):
        keys = dict.fromkeys(key[1] for row in rows for key in map(_KEY.match, row) if key)
        return _Keyed(_distinct(list(keys), source))

    skipped = next((place for place, row in enumerate(rows) if not is_wordy(row)), len(rows))
    if skipped == len(rows):
        return None
    last_comment = next((line for line in sample[: sample.index(lines[0])][::-1] if re.search(r"\w", line)), "")
    title = lines[skipped - 1] if skipped else last_comment.lstrip("#;%/ ")
    header = _split(title, _FIELD) if is_wordy(title.split()) and ":" not in title else []
    width, agreeing = Counter(map(len, rows[skipped:])).most_common(1)[0]
    if width == 1:
        commented = len(comments) > 1 or (comments and not header)
        return Spaced([title if header else "column 1"], ".+", skipped=skipped) if commented else None
    fits = len(header) == width and not any(name.startswith("(") for name in header)
    if _is_one_column(lines[skipped:], agreeing == len(rows) - skipped and (fits or not skipped)) and not (
        fits and set(expected) & set(header)
    ):
        return None
    field = _FIELD
    if skipped and not fits and len(header) == len(_split(lines[skipped], _DATED_FIELD)):
        field, fits = _DATED_FIELD, True
    regular = agreeing >= 0.9 * (len(rows) - skipped)
    figures = all(re.fullmatch(r"[-+.\deE]+", cell) for cell in rows[skipped])
    strict = (regular and fits) or figures
    header = [name.strip('"') for name in header] if fits else [""] * (width if strict else max(map(len, rows)))
    form = "" if regular or fits else RAGGED
    return Spaced(_distinct(header, source), field, strict=strict, has_header=fits, skipped=skipped, form=form)


def _split(line: str, field: str) -> list[str]:
    return re.findall(rf"({field})(?:\s+|$)", line, re.ASCII)


def _has_separator(lines: list[str], rows: list[list[str]]) -> bool:
    """One that most lines have outside their quotes, unless they are wordy and have it as prose does.

    Nor is it one if only the spaces leave a time in a field of its own: it then lies inside a field.
    """
    bare = [re.sub(rf"{_QUOTED}|\[[^\]]*\]|\s\{{.*\}}$|{_COMMA_IN_TIME}", "", line) for line in lines]
    for separator in "\t;|,":
        counts = [line.count(separator) for line in bare if separator in line]
        if 2 * len(counts) >= len(lines):
            prose = separator in ",;" and all(line.count(separator) == line.count(separator + " ") for line in bare)
            even = Counter(counts).most_common(1)[0][1] >= 0.8 * len(lines)
            if separator != "\t" and _is_inside_a_field(separator, lines, rows):
                continue
            if even or not prose or len(lines) < 20 or min(map(len, rows)) < 4:
                return True
    return False


def _is_inside_a_field(separator: str, lines: list[str], rows: list[list[str]]) -> bool:
    header = is_wordy(rows[0]) and separator in lines[0]
    if header or min(map(len, rows[-5:])) < 2 or has_times([line.split(separator) for line in lines]):
        return False
    return has_times([[cell.strip("[]").rpartition("=")[2] for cell in row] for row in rows])


def _is_one_column(lines: list[str], columns_possible: bool) -> bool:
    """Of dates, or of numbers with spaces between their thousands."""
    cells = pa.array(lines)
    return bool(dates.kind_of(cells)) or (not columns_possible and pc.mean(looks_numeric(cells)).as_py() > 0.8)


def _distinct(names: list[str], source: str) -> list[str]:
    check_width(len(names), source)
    return [name if name and names.index(name) == at else f"column {at + 1}" for at, name in enumerate(names)]


def _captured(lines: Any, pattern: str) -> Any:
    """The pattern's one group without its quotes or brackets, or ""."""
    return pc.utf8_trim(pc.struct_field(pc.extract_regex(lines, pattern), 0).fill_null(""), '"[] ')


def _refuse(wrong: Any, numbers: Any, source: str, why: str) -> None:
    if (index := pc.index(wrong, True).as_py()) >= 0:
        raise ParameterError(f"{source}, line {numbers[index]}: {why}. Mend or remove the line.")

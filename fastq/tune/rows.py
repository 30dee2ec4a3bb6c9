"""Which rows of a log are requests. Where they may be something else, it stops and names the fix."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError
from fastq.tables.dates import MOMENT
from fastq.tables.numbers import is_text
from fastq.tables.read import Table
from fastq.tables.records import LIST
from fastq.tables.spaced import ACCESS, RAGGED
from fastq.tune.columns import column_named, kind_of, listed, name_is
from fastq.tune.kinds import METHODS, MOST_KINDS, odd_fields, odd_lines

_KIND = r"(metric|event|record|row|log|entry|span)( (name|type|kind))|metric|event|measurement|kind|phase|stage"
_MESSAGE = r"msg|message"
_REQUEST_ID = r"(.* )?(request|req|trace|correlation|call|job|task|transaction|invocation) ?(id|uuid)|id|uuid|rid"
_ROUTE = r"(http |request |req )?(method|path|url|uri|route|endpoint)"
_OPENS = (
    r"start|started|begin|began|received|arrived|arrival|arrive|enqueued?|queued|submit|submitted|incoming|request|req"
)
_CLOSES = r"end|ended|finish|finished|completed?|done|response|resp|res|reply|departed|departure|depart|served"
_LEVELS = {"DEBUG", "INFO", "WARN", "WARNING", "ERROR"}
_FIGURE = re.compile(r"[-+\d.eE]*")
_BURST_GPT = {"Request tokens", "Response tokens", "Log Type"}
_MOST_REPEATS = 0.05


@dataclass
class Condition:
    """The cell is one of the `values`, in which * stands for any text; or, if not `equal`, none of them."""

    column: str
    equal: bool
    values: list[str] = field(default_factory=list)

    def holds(self, table: Table) -> Any:
        patterns = (
            ".*".join(re.sub(r"([!-/:-@\[-^`{-~])", r"\\\1", part) for part in v.split("*")) for v in self.values
        )
        if self.column not in table.columns:
            return pa.repeat(not self.equal, len(table.rows))
        found = pc.match_substring_regex(as_text(table, self.column), f"(?s)^(?:{'|'.join(patterns)})$")
        return found if self.equal else pc.invert(found)


def conditions(where: Sequence[str]) -> list[Condition]:
    found: dict[tuple[str, bool], Condition] = {}
    for text in where:
        if not (parts := re.fullmatch(r"(.+?)(!=|==?)(.*)", text.encode(errors="replace").decode(), re.DOTALL)):
            raise ParameterError(f"--where must be COLUMN=VALUE or COLUMN!=VALUE, not {text!r}.")
        key = parts[1].strip(), parts[2] != "!="
        found.setdefault(key, Condition(*key)).values.append(parts[3].strip())
    return list(found.values())


def as_text(table: Table, name: str) -> Any:
    try:
        return table.columns[name].cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise ParameterError(f"{table.source}: column {name!r} holds neither text nor numbers.") from None


class Picker:
    """Picks the requests from each piece of one log."""

    def __init__(self, first: Table, where: list[Condition], notes: list[str]) -> None:
        self._conditions = [Condition(column_named(first, c.column, "--where"), c.equal, c.values) for c in where]
        self._first, self._notes, self._asked = first.head(1000), notes, bool(where)
        self._settled = {condition.column for condition in self._conditions}
        self.is_plain = first.form == ACCESS
        """Whether the format has one row to a request."""
        self._pick_from_k6(first)
        if first.columns.keys() >= _BURST_GPT:
            self._settled.add("Log Type")
        kinds = [name for name in first.columns if name == LIST or name_is(name, _KIND)]
        self._kinds: dict[str, set[str]] = {name: set() for name in kinds if name not in self._settled}
        self.columns = [*self._settled, *self._kinds]
        self._read = self._kept = 0

    def _pick_from_k6(self, table: Table) -> None:
        for metric, *others in (("metric_name", "metric_value", "timestamp"), ("metric", "type", "data.time")):
            if {metric, *others} <= table.columns.keys():
                if metric not in self._settled and pc.any(pc.equal(as_text(table, metric), "http_reqs")).as_py():
                    self._conditions.append(Condition(metric, True, ["http_reqs"]))
                    self._notes.append(f"{table.source} is from k6, so the rows with {metric}=http_reqs were taken.")
                    self._settled.add(metric)
                self.is_plain = any(c.column == metric and c.values == ["http_reqs"] for c in self._conditions)
                if self.is_plain and "type" in others:
                    self._conditions.append(Condition("type", True, ["Point"]))
                    self._settled.add("type")

    def pick(self, table: Table) -> Table:
        self._read += len(table.rows)
        for condition in self._conditions:
            table = table.where(condition.holds(table))
        self._kept += len(table.rows)
        for name, seen in self._kinds.items():
            if name in table.columns and _is_flat(table.columns[name]):
                seen.update(pc.unique(as_text(table, name))[:MOST_KINDS].to_pylist())
                measure = not name_is(name, r".*(type|kind)") and all(map(_FIGURE.fullmatch, seen))
                if len(seen) > 1 and not measure:
                    raise _several_kinds(table, name, sorted(seen))
        return table

    @property
    def left_out(self) -> bool:
        return self._kept < self._read

    def finish(self) -> str:
        """Note what was left out. Gives the reason if that was every row."""
        source = self._first.source
        if self.left_out:
            self._notes.append(f"{source}: took {self._kept:,} of {self._read:,} rows.")
        if self._kept:
            return ""
        name = self._conditions[0].column
        return f"--where leaves no row of {source}. Column {name!r} has {listed(_common(as_text(self._first, name)))}."

    def require_one_kind(self, head: Table, times: list[str]) -> None:
        """By what the first rows hold, whatever their columns are called."""
        if self.is_plain:
            return
        texts = {name: column.fill_null("") for name, column in head.columns.items() if is_text(column)}
        for name, column in texts.items():
            if name not in self._settled and (kinds := _kinds_in(head, name, column, self._asked)):
                raise _several_kinds(head, name, kinds)
        summary = texts.get("responseMessage") if not {"responseMessage", "label"} & self._settled else None
        if summary and pc.any(pc.starts_with(summary, "Number of samples in transaction")).as_py():
            raise ParameterError(
                f"{head.source} has rows of several kinds: some of JMeter's sum up a transaction. Leave them out "
                'with --where "responseMessage!=Number of samples*".'
            )
        for name in head.columns:
            if name not in self._settled and name_is(name, _REQUEST_ID, nested=True):
                self._require_distinct(head, name)
        self._require_no_steps(head, [name for name in head.columns if name not in times])
        self._require_one_shape(head, texts)
        if head.form == RAGGED and not self._asked:
            self._notes.append(f"{head.source}: lines differ in shape, and each was taken for a request. See --where.")

    def _require_one_shape(self, head: Table, texts: dict[str, Any]) -> None:
        for name, cells in texts.items():
            if name not in self._settled and (lines := odd_lines(name, cells, self._asked)):
                raise _several_kinds(head, name, lines, "*HTTP/*" if "HTTP/" in lines[0] else "*TEXT*")
        if odd := odd_fields(head, texts, self._settled):
            label, name = odd
            if label:
                raise _several_kinds(head, label, _common(texts[label]))
            raise ParameterError(
                f"{head.source} has rows of several kinds: those with {name!r} lack fields that the others have. Pick "
                f"them with --where {_typed(name + '!', '')}, or the others with --where {_typed(name, '')}. If every "
                f"row is a request, give --where {_typed(name, '*')}."
            )

    def _require_distinct(self, head: Table, name: str) -> None:
        if not _is_flat(head.columns[name]):
            return
        ids = as_text(head, name)
        ids = ids.filter(pc.invert(pc.is_in(ids, pa.array(["", "-"]))))
        if pc.any(pc.match_substring_regex(ids, r"^[\d_]+\.(batch|extern)$")).as_py():
            raise ParameterError(
                f"{head.source} has several rows to a request: some are steps of Slurm's jobs. Leave them out with "
                f"--where {_typed(name + '!', '*.*')}."
            )
        distinct = pc.count_distinct(ids).as_py()
        if distinct > 1 and distinct < (1 - _MOST_REPEATS) * len(ids):
            tallies = {
                other: _tally(cells) for other, cells in head.columns.items() if other != name and is_text(cells)
            }
            once = [(o, v) for o, t in tallies.items() for v, n in t.items() if n == distinct and len(t) <= MOST_KINDS]
            example = f", such as --where {_typed(*once[0])}" if once else ""
            raise ParameterError(
                f"{head.source} has several rows to a request: {len(ids):,} rows have {distinct:,} values of {name!r}. "
                f"Pick one row of each with --where COLUMN=VALUE{example}. If every row is a request, give "
                f"--where {_typed(name, '*')}."
            )
        if 1 < distinct < len(ids):
            self._notes.append(f"{head.source}: some rows repeat a value of {name!r}. Each was taken for a request.")

    def _require_no_steps(self, head: Table, ids: list[str]) -> None:
        """Things that each pass through the same first step, and through no step twice. `ids` may name them."""
        rows, texts = len(head.rows), {name: cells for name, cells in head.columns.items() if is_text(cells)}
        counts = {name: pc.count_distinct(cells).as_py() for name, cells in head.columns.items() if _is_flat(cells)}
        things = [name for name in ids if max(10, rows / MOST_KINDS) <= counts.get(name, 0) <= 0.7 * rows]
        for name in texts:
            if 1 < counts[name] <= MOST_KINDS and name not in self._settled and kind_of(texts[name]) != MOMENT:
                value, most = _tally(texts[name]).most_common(1)[0]
                for thing in things if not _FIGURE.fullmatch(value) else ():
                    if thing != name and thing not in self._settled and 0.95 * counts[thing] <= most <= counts[thing]:
                        pairs = pc.binary_join_element_wise(as_text(head, thing), as_text(head, name), "\n")
                        if pc.count_distinct(pairs).as_py() >= 0.98 * rows:
                            raise _several_kinds(head, name, _common(texts[name]))

    def require_no_cycle(self, head: Table, times: list[str], ticks: Any) -> None:
        """Rows that come in sets of one time, each with the same labels."""
        if self.is_plain:
            return
        self._require_no_steps(head, times)
        for name, column in head.columns.items():
            if is_text(column) and name not in self._settled:
                codes = column.fill_null("").combine_chunks().dictionary_encode().indices.to_numpy()
                if 1 < (period := int(codes.max()) + 1) <= min(MOST_KINDS, len(codes) // 5):
                    sets = ticks[: len(codes) // period * period].reshape(-1, period)
                    if (codes[period:] == codes[:-period]).all() and (sets[:, 0] == sets[:, -1]).mean() > 0.95:
                        raise _several_kinds(head, name, _common(column))


def _kinds_in(head: Table, name: str, column: Any, picked: bool) -> list[str]:
    """The values that show a column to tell kinds of rows apart, if any do."""
    tally = _tally(column)
    if len(tally) < 2:
        return []
    values = [value for value, _ in tally.most_common(MOST_KINDS)]
    if name_is(name, _MESSAGE) and not picked:
        shapes = {" ".join(re.sub(r"\S*[\d/]\S*|\b[A-Z]{3,7}\b", "", value).split()) for value in tally}
        if len(shapes) > 1 and "" not in tally:
            return values
    if head.place != "row" and name_is(name, _ROUTE) and "" in tally:
        return values
    if not head.has_header and not picked:
        if METHODS & tally.keys() and tally.keys() - METHODS - {"-"}:
            return values
        if head.form == RAGGED and len(_LEVELS & tally.keys()) > 1:
            return values
    if len(tally) > MOST_KINDS:
        return []
    if not picked and {"request", "req"} & {value.lower() for value in values}:
        return values
    sides: Counter[bool] = Counter()
    for value, count in tally.items():
        if "/" not in value and name_is(value, rf"(.* )?({_CLOSES}|{_OPENS})( .*)?", nested=True):
            sides[name_is(value, rf"(.* )?({_CLOSES})( .*)?", nested=True)] += count
    paired = len(sides) == 2 and min(sides.values()) >= 0.6 * max(sides.values()) and 3 * sides.total() > len(column)
    return values * paired


def _several_kinds(table: Table, name: str, values: list[str], example: str = "") -> ParameterError:
    first = example or next((v for v in values if name_is(v, rf"(.* )?({_OPENS})", nested=True)), "VALUE")
    return ParameterError(
        f"{table.source} has rows of several kinds, or several rows to a request: column {name!r} holds "
        f"{listed(values)}. Pick one row for each request with --where {_typed(name, first)}. If every row is a "
        f"request, give --where {_typed(name, '*')}."
    )


def _is_flat(column: Any) -> bool:
    return is_text(column) or pa.types.is_integer(column.type)


def _typed(name: str, value: str) -> str:
    """As a shell needs it."""
    return shlex.quote(f"{name}={value}")


def _tally(column: Any) -> Counter[str]:
    counts = pc.value_counts(column.fill_null(""))
    return Counter(dict(zip(counts.field(0).to_pylist(), counts.field(1).to_pylist())))


def _common(column: Any) -> list[str]:
    return [value for value, _ in _tally(column).most_common(MOST_KINDS)]

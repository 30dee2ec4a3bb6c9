"""Tells rows of several kinds by their shape: the fields that they have, or the words of a line of text."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow.compute as pc

from fastq.tables.numbers import looks_numeric
from fastq.tables.read import Table
from fastq.tune.columns import kind_of, name_is

MOST_KINDS = 50
METHODS = {"GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS", "CONNECT", "TRACE"}

_REQUEST_LINE = rf"\b(?:{'|'.join(sorted(METHODS))})\b[\s\"\\|]+(?:/|https?://)"
_FAULT = r"(.* )?(errors?|err|exception|failed|failure|reason)( .*)?"
_OUTCOME = r"(.* )?(status|code|success|ok|outcome|result|cached?|hit|method|path|url|uri|route|endpoint|model)"
_VERDICT = re.compile(r"ok|ko|true|false|success\w*|fail\w*|error|timeout|hit|miss|\d{3}", re.IGNORECASE)
_LINE = r"(.* )?(log|line|raw|msg|message|text ?payload)"
_OF_THE_USER = (
    r"(.* )?(prompt|query|question|input|output|response|completion|agent|ua|referr?er|sql|statement"
    r"|thread|name|label|title|subject|description|comment|address|user|scenario)( .*)?"
)
_VARYING = re.compile(
    r"""\b(?!msg\b|message\b|event\b)(\w+)(?:=|":\s*)(?:"[^"]*"|[^\s,]*)"""  # the value of a key
    r"|\b[a-f]{4,}\b|^[\w.-]+/\d.*"  # an id that happens to have no digit; a browser's name
)
_LINES_READ = 2000


def odd_fields(head: Table, texts: dict[str, Any], settled: Collection[str]) -> tuple[str | None, str] | None:
    """A field that only some rows have, where those seem another kind; and the label that marks them, if any does.

    A request that failed may lack a field or two, or have one more. Kinds differ by more than that.
    """
    masks = [(name, _mask(pc.not_equal(cells, ""))) for name, cells in texts.items()]
    if not head.has_header:
        masks += [(name, _mask(looks_numeric(cells))) for name, cells in texts.items()]
    groups = defaultdict(list)
    for name, mask in masks:
        if mask.any() and not mask.all():
            groups[mask.tobytes()].append(name)
    codes = {name: cells.combine_chunks().dictionary_encode() for name, cells in texts.items()} if groups else {}
    most = min(MOST_KINDS, len(head.rows) // 5)
    labels = {name: each for name, each in codes.items() if 1 < len(each.dictionary) <= most}
    having = {tuple(names): np.frombuffer(mask, bool) for mask, names in list(groups.items())[:MOST_KINDS]}
    for names, mask in having.items():
        marks = [name for name, each in labels.items() if name not in names and _parts(each.indices.to_numpy(), mask)]
        if any(name in settled or name_is(name, _FAULT) for name in (*marks, *names)):
            continue
        if any(_is_outcome(name, texts[name], mask) for name in marks):
            continue
        apart = {others: theirs for others, theirs in having.items() if not (mask & theirs).any()}
        rivals = sum(map(len, apart)) if marks or np.any([mask, *apart.values()], axis=0).all() else 0
        if not head.has_header:
            doubtful = bool(marks) and not _all_requests(texts)
        elif head.place == "row":
            doubtful = bool(marks) and rivals > 1 and len(names) > 1
        else:
            doubtful = len(names) + rivals + (bool(marks) and rivals > 0) >= 3 and bool(marks or rivals)
        if doubtful:
            return (marks[0] if marks else None), names[0]
    return None


def odd_lines(name: str, cells: Any, picked: bool) -> list[str]:
    """A line of each kind, if the cells are lines of a log that are not all alike but for their figures."""
    if any(name_is(name, pattern) for pattern in (_OF_THE_USER, _OUTCOME, _FAULT)) or kind_of(cells):
        return []
    filled = cells.filter(pc.not_equal(cells, ""))
    requests = _mask(pc.match_substring_regex(filled, _REQUEST_LINE))
    if requests.any():
        return [] if requests.all() else [filled[int(at)].as_py() for at in (requests.argmax(), requests.argmin())]
    if picked or 2 * len(filled) < len(cells):
        return []
    shapes, examples = Counter[tuple[str, ...]](), {}
    for line in (lines := dict.fromkeys(filled[:_LINES_READ].to_pylist())):
        shape = tuple(word for word in re.split(r"[\s\"{}\[\],:=]+", _VARYING.sub(r"\1", line[:500])) if word.isalpha())
        shapes[shape] += 1
        examples[shape] = line
    # Under another name, it takes a few wordings that each come with many figures.
    templates = 3 * len(shapes) <= len(lines) and len(shapes) <= MOST_KINDS and max(map(len, shapes)) >= 3
    if len(shapes) > 1 and (templates or name_is(name, _LINE)) and max(map(len, shapes)) >= 2:
        return [examples[shape] for shape, _ in shapes.most_common(MOST_KINDS)]
    return []


def _parts(codes: Any, mask: Any) -> bool:
    """Whether no value turns up both among these rows and among the others."""
    return not len(np.intersect1d(codes[mask], codes[~mask]))


def _is_outcome(name: str, cells: Any, mask: Any) -> bool:
    """A label that rows of both shapes have, and that may well decide what else is logged of a request."""
    sides = [set(pc.unique(cells.filter(side)).to_pylist()) - {""} for side in (mask, ~mask)]
    return all(sides) and (name_is(name, _OUTCOME) or all(map(_VERDICT.fullmatch, sides[0] | sides[1])))


def _all_requests(texts: dict[str, Any]) -> bool:
    lines = pc.binary_join_element_wise(*(cells.cast("string") for cells in texts.values()), " ")
    return bool(pc.all(pc.match_substring_regex(lines, _REQUEST_LINE)).as_py())


def _mask(flags: Any) -> Any:
    return flags.to_numpy(zero_copy_only=False)

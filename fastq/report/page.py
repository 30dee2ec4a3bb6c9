"""The page and its plain parts. Each function takes text and gives HTML, unless it says that it takes parts."""

import html
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from fastq_sweeps.files import whole_file

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LONGEST_LISTING = 200_000

_STYLE = """
body { margin: 0; background: #fff; color: #1c2430; font: 16px/1.55 system-ui, "Segoe UI", Arial, sans-serif }
main { max-width: 1040px; margin: 0 auto; padding: 40px 24px 64px }
h1 { font-size: 30px; line-height: 1.2; margin: 0 0 16px }
h2 { font-size: 20px; margin: 44px 0 10px }
h1, h2, p, dd, dt { overflow-wrap: anywhere }
p { max-width: 52em; margin: 10px 0 }
figure { margin: 0 }
figure img { display: block; max-width: 100%; height: auto }
figcaption, .aside, .facts dt, .explained dd { color: #566173; font-size: 14px }
.facts { display: flex; flex-wrap: wrap; gap: 8px 40px; margin: 24px 0; padding: 12px 0;
  border: solid #dfe3ea; border-width: 1px 0 }
.facts dd { margin: 0; font-size: 22px; font-weight: 600 }
.facts.small { margin: 0; border: 0 }
.facts.small dd { font-size: 15px; font-weight: 400 }
.notice { max-width: none; padding: 8px 14px; border-left: 4px solid #d98a00; background: #fff7e6 }
.explained dt { margin-top: 14px }
.explained dd { margin: 2px 0 0 }
.scroll { max-height: 560px; overflow: auto; border: 1px solid #dfe3ea; width: fit-content; max-width: 100% }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 4px 12px; text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #eef1f5 }
tbody tr:nth-child(even) { background: #f8f9fb }
.text { text-align: left }
pre { padding: 14px 16px; background: #f6f7f9; font-size: 13px; line-height: 1.45;
  white-space: pre-wrap; overflow-wrap: anywhere }
@media print { .scroll { max-height: none; overflow: visible } section:has(figure) { break-inside: avoid } }
"""


def printable(text: str) -> str:
    """Text without the control characters that HTML and SVG forbid, and that a terminal would obey."""
    return _UNPRINTABLE.sub("\ufffd", text)


def escaped(text: str) -> str:
    return html.escape(printable(text))


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write one file, from parts. Its policy lets it run no script and fetch nothing."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escaped(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<main>\n<h1>{escaped(title)}</h1>",
    ]
    with whole_file(path) as file:
        file.write("\n".join([*head, *filter(None, parts), "</main>\n</body>\n</html>\n"]).encode())


def section(heading: str, *parts: str) -> str:
    """Parts under a heading."""
    return "\n".join([f"<section>\n<h2>{escaped(heading)}</h2>", *filter(None, parts), "</section>"])


def paragraphs(text: str) -> str:
    """A blank line starts a new one."""
    return "\n".join(f"<p>{escaped(block.strip())}</p>" for block in re.split(r"\n\s*\n", text) if block.strip())


def notice(text: str) -> str:
    """Something that the reader must not miss."""
    return f'<p class="notice">{escaped(text)}</p>'


def aside(text: str) -> str:
    return f'<p class="aside">{escaped(text)}</p>'


def facts(values: Mapping[str, str], small: bool = False) -> str:
    """A row of named figures."""
    entries = "".join(f"<div><dt>{escaped(name)}</dt><dd>{escaped(value)}</dd></div>" for name, value in values.items())
    return f'<dl class="facts{" small" * small}">{entries}</dl>'


def explained(entries: Iterable[tuple[str, str]]) -> str:
    """Statements, each with a detail under it."""
    body = "\n".join(f"<dt>{escaped(statement)}</dt><dd>{escaped(detail)}</dd>" for statement, detail in entries)
    return f'<dl class="explained">{body}</dl>'


def listing(text: str) -> str:
    """The text of a file."""
    cut = aside(f"Cut after {_LONGEST_LISTING:,} characters.") if len(text) > _LONGEST_LISTING else ""
    return f"<pre>{escaped(text[:_LONGEST_LISTING])}</pre>{cut}"

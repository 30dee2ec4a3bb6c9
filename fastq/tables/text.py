"""Bytes to UTF-8, whatever an editor or a spreadsheet made of them."""

import codecs

import pyarrow as pa

from fastq.errors import ParameterError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(content: bytes, source: str, notes: list[str]) -> bytes:
    """The text in UTF-8, without a byte-order mark. A guess at the encoding is appended to `notes`."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _unmarked_utf16(content)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise ParameterError(f"{source} looks like {encoding.upper()}, but is damaged. Save it as UTF-8.") from None
    while content.startswith(codecs.BOM_UTF8):
        content = content[len(codecs.BOM_UTF8) :]
    content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if b"\0" in content:
        raise ParameterError(f"{source} is not a text file. Save it as UTF-8 text.")
    if content.isascii() or _is_utf8(content):
        return content
    readable = content.decode(errors="replace")
    strays = readable.count("\ufffd")
    if strays < len(readable) - len(readable.encode("ascii", "ignore")) - strays:
        line = readable.count("\n", 0, readable.index("\ufffd")) + 1
        raise ParameterError(f"{source} is mostly UTF-8, but line {line} is not. Mend that line, or save it as UTF-8.")
    notes.append(f"{source} is not UTF-8, so it was read as Windows-1252. If its letters look wrong, save it as UTF-8.")
    try:
        return content.decode("cp1252").encode()
    except UnicodeError:
        return content.decode("latin-1").encode()


def _unmarked_utf16(content: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_utf8(content: bytes) -> bool:
    try:
        pa.array([content], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True

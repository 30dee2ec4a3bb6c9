"""Bytes to UTF-8, whatever an editor or a spreadsheet made of them."""

import codecs
import re

import pyarrow as pa

from fastq.errors import ParameterError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_WORD = re.compile(rb"[@-~\x80-\x9f\xa1-\xff]+")
_QUOTES = bytes(range(0x91, 0x95)) + "„«»".encode("cp1252")
_ALL_HIGH_YET_WESTERN = re.compile(
    ".?|[þÞ][áúóæíý]|[çÇ]à|[äöÄÖ]{2}|[áæ]ð|[€£¼½¾][€£°]|[€£\u2013—…·•]+".encode("cp1252"), re.DOTALL
)
_NOT_WESTERN = re.compile(
    rb"[\x81-\x83\x86-\x88\x8b\x8d\x8f\x90\x98\x9b\x9d\xa4\xa6\xa8\xac\xaf\xb6\xb8]"  # signs that no word has
    rb"|[\x80-\xff]{4}"
    rb"|[\x89\xa2\xa3\xa5\xa7\xa9\xb1\xb9\xbc-\xbe\xd7\xf7][\xc0-\xff]"  # a sign as the first of two bytes
    rb"|[\xa2\xa5\xa7\xa9][@-~][\x80-\xff]"
)


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the text is in one of them."""
    return next((name for mark, name in _MARKS if start.startswith(mark)), None) or _unmarked_utf16(start)


def as_utf8(content: bytes, source: str, notes: list[str], any_code_page: bool = False, first_line: int = 1) -> bytes:
    """The text in UTF-8, without a byte-order mark. A guess at the encoding is appended to `notes`.

    `any_code_page` is for a caller that needs only what is ASCII, and can do with the rest garbled.
    """
    encoding = wide_encoding(content)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise ParameterError(f"{source} looks like {encoding.upper()}, but is damaged. Save it as UTF-8.") from None
    while content.startswith(codecs.BOM_UTF8):
        content = content[len(codecs.BOM_UTF8) :]
    content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + first_line
        raise ParameterError(f"{source} is not a text file: line {line} has a zero byte. Save it as UTF-8 text.")
    if content.isascii() or _is_utf8(content):
        return content
    readable = content.decode(errors="replace")
    strays = readable.count("\ufffd")
    mostly_utf8 = strays < len(readable) - len(readable.encode("ascii", "ignore")) - strays
    if any_code_page and (mostly_utf8 or _foreign_word(content)):
        notes.append(f"{source} is not all UTF-8. Times are not affected, but to name other text, save it as UTF-8.")
        return readable.encode() if mostly_utf8 else content.decode("latin-1").encode()
    if mostly_utf8:
        line = readable.count("\n", 0, readable.index("\ufffd")) + 1
        raise ParameterError(f"{source} is mostly UTF-8, but line {line} is not. Mend that line, or save it as UTF-8.")
    if (word := _foreign_word(content)) is not None:
        line = len(content[: content.index(word) + 1].splitlines())
        raise ParameterError(
            f"{source} is neither UTF-8 nor Western European: line {line} is in another code page, such as a Cyrillic "
            'or East Asian one. Save it as UTF-8 (in a spreadsheet, "CSV UTF-8").'
        )
    notes.append(f"{source} is not UTF-8, so it was read as Windows-1252. If its letters look wrong, save it as UTF-8.")
    try:
        return content.decode("cp1252").encode()
    except UnicodeError:
        return content.decode("latin-1").encode()


def _foreign_word(content: bytes) -> bytes | None:
    """A word that makes no sense in Windows-1252, if such words hold a third of the bytes that are not ASCII.

    Western words have an accent here and there, and those of other scripts are all high bytes. Which script it is
    cannot be told for certain from the few words of a table.
    """
    start = re.search(rb"[\x80-\xff]", content)
    sample = content[max(start.start() - 100, 0) if start else 0 :][:1_000_000]
    foreign, high, in_foreign = None, 0, 0
    for word in _WORD.findall(sample):
        if not word.isascii():
            count = sum(byte > 127 for byte in word)
            high += count
            bare = word.strip(_QUOTES)
            if not _ALL_HIGH_YET_WESTERN.fullmatch(bare) and (count == len(word) or _NOT_WESTERN.search(bare)):
                foreign, in_foreign = foreign or word, in_foreign + count
    return foreign if 3 * in_foreign >= high else None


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

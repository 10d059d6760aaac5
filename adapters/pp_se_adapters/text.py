"""Bytes and text of a user's file: the size limit, encodings and line ends."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

from pp_se_adapters.errors import EstimationWarning, FileFormatError

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 128 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_LINES = 3_000_000

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    """Decoded text; `guessed` is the code page if nothing in the file said which it is."""

    content: str
    guessed: str | None


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[BinaryIO]:
    """Open a file for reading, with our own errors."""
    try:
        with open(os.fspath(path), "rb") as file:
            yield file
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileFormatError
        raise kind(f"the file cannot be opened ({reason}).", path) from None


def read_bytes(path: FilePath) -> bytes:
    """Return the content of a file that is within the size limit."""
    with opened(path) as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
        data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    if too_large or len(data) > MAX_FILE_BYTES:
        raise FileFormatError(
            f"the file is larger than the limit of {MAX_FILE_BYTES >> 20} MB.", path
        )
    return data


class MissingFileError(FileFormatError, FileNotFoundError):
    """A missing file, for callers who catch either our errors or Python's."""


def choose_encoding(start: bytes, path: FilePath, encoding: str | None) -> str | None:
    """Return the encoding of the byte-order mark, else `encoding`; None if nothing shows it."""
    chosen = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    chosen = chosen or encoding or _unmarked_utf16(start)
    try:
        "a".encode(chosen or "ascii")
    except LookupError:
        raise FileFormatError(f"encoding={encoding!r} is not a text encoding.", path) from None
    return chosen


def guess_text(data: bytes) -> Text:
    """Decode as UTF-8, else as Windows-1252."""
    for name in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeError):
            return Text(data.decode(name), None if name == "utf-8" else name)
    return Text(data.decode("latin-1"), "latin-1")


def wrong_encoding(name: str, path: FilePath, *place: int) -> FileFormatError:
    """Return the error for bytes that the chosen encoding does not have."""
    cause = f"the text is not valid {name}. Save it as UTF-8, or name its encoding with encoding=."
    return FileFormatError(cause, path, *place)


def decode(data: bytes, path: FilePath, encoding: str | None) -> Text:
    """Decode by the byte-order mark, else `encoding`, else UTF-8, else Windows-1252."""
    chosen = choose_encoding(data, path, encoding)
    try:
        content, guessed = (data.decode(chosen), None) if chosen else guess_text(data)
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(str(chosen), "replace")
        place = position(unix_line_ends(before), len(before))
        raise wrong_encoding(str(chosen), path, *place) from None
    content = content.lstrip("\ufeff").rstrip("\x00\x1a")  # 1A ends a DOS file
    if "\x00" in content:
        raise FileFormatError(
            "this is not a text file: it holds zero bytes.",
            path,
            *position(content, content.index("\x00")),
        )
    if max(content.count("\n"), content.count("\r")) > MAX_LINES:
        raise FileFormatError(f"the file has more than the limit of {MAX_LINES:,} lines.", path)
    return Text(content, guessed)


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 8 or min(even, odd) > len(head) // 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def unix_line_ends(text: str) -> str:
    """Turn CRLF and CR into LF."""
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def position(text: str, offset: int) -> tuple[int, int]:
    """Return the line and column, counted from 1, of a character."""
    offset = min(offset, len(text))
    return text.count("\n", 0, offset) + 1, offset - text.rfind("\n", 0, offset)


def quote(value: object) -> str:
    """Return a short, printable form of something that a file holds."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(words: Sequence[str], most: int) -> str:
    """List the first words, and count the rest."""
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" * (len(words) > most))


def warn(message: str) -> None:
    """Issue an `EstimationWarning` that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and re.match(r"pp_se_adapters\b", frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


def warn_of_code_page(path: FilePath, guessed: str, example: str) -> None:
    """Say that a name in the result depends on a guessed code page."""
    warn(
        f"{os.fspath(path)} is not UTF-8 and was read as {guessed}, which gives {quote(example)}. "
        "If that is misspelt, name the code page, such as encoding='cp1250'."
    )

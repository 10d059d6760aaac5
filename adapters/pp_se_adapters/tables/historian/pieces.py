"""A text file of any size, as pieces of UTF-8 that hold whole rows."""

from __future__ import annotations

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import BinaryIO

from pp_se_adapters import text
from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.text import FilePath

MAX_SERIES_BYTES = 64 * 2**30
MAX_LINE_BYTES = 16 * 2**20
FIRST_BYTES = 2**19
FIRST_LINES = 12
PIECE_BYTES = 2**23


class Pieces:
    """Each piece ends with LF, and so does each of its rows.

    Attributes
    ----------
    guessed : str or None
        The code page, once a piece has needed a guess.
    size : int
    stride : int
        The file's bytes for a plain character.
    """

    def __init__(self, path: FilePath, encoding: str | None) -> None:
        self.path = path
        self.guessed: str | None = None
        self._piped = None if os.path.isfile(path) else text.read_bytes(path)  # can be read once
        self.size = os.path.getsize(path) if self._piped is None else len(self._piped)
        if self.size > MAX_SERIES_BYTES:
            cause = f"the file is larger than the limit of {MAX_SERIES_BYTES >> 30} GB."
            raise FileFormatError(cause, path)
        with self._opened() as file:
            self._encoding = text.choose_encoding(file.read(4096), path, encoding)
        self.stride = len("aa".encode(self._encoding or "ascii")) - len(
            "a".encode(self._encoding or "ascii")
        )

    def _opened(self) -> AbstractContextManager[BinaryIO]:
        return text.opened(self.path) if self._piped is None else io.BytesIO(self._piped)

    def __iter__(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding)() if self._encoding else None
        pending, done = b"", False
        with self._opened() as file:
            while data := file.read(PIECE_BYTES if done else FIRST_BYTES):
                pending += self._decoded(decoder, data) if decoder else data
                # A last CR may be the start of CRLF.
                end = pending.rfind(b"\n") + 1 or pending.rstrip(b"\r").rfind(b"\r") + 1
                if len(pending) - end > MAX_LINE_BYTES:
                    cause = f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB."
                    raise FileFormatError(cause, self.path)
                if end and (end > MAX_LINE_BYTES or _can_end(pending, end, done)):
                    yield self._clean(pending[:end], done)
                    pending, done = pending[end:], True
        pending += self._decoded(decoder, b"") if decoder else b""
        if pending := pending.rstrip(b"\x00\x1a"):  # 1A ends a DOS file
            yield self._clean(pending + b"\n", done)

    def _decoded(self, decoder: codecs.IncrementalDecoder, data: bytes) -> bytes:
        try:
            return decoder.decode(data, final=not data).encode()
        except UnicodeError:
            if self._piped is None and self.size <= text.MAX_FILE_BYTES:  # this finds the line
                text.decode(text.read_bytes(self.path), self.path, self._encoding)
            raise text.wrong_encoding(str(self._encoding), self.path) from None

    def _clean(self, piece: bytes, is_later: bool) -> bytes:
        if not self._encoding and not piece.isascii():
            content, guessed = text.guess_text(piece)
            self.guessed = self.guessed or guessed
            piece = content.encode() if guessed else piece
        while piece.startswith(codecs.BOM_UTF8):
            piece = piece[3:]
        if b"\r" in piece and piece.count(b"\r") != piece.count(b"\r\n"):
            parts = piece.decode().split('"')  # every other one is a quoted cell
            parts[::2] = map(text.unix_line_ends, parts[::2])
            piece = '"'.join(parts).encode().removesuffix(b"\n") + b"\n"
        if (zero := piece.find(b"\x00")) >= 0:
            before = piece[:zero].decode()
            place = () if is_later else text.position(before, len(before))
            raise FileFormatError(
                "this is not a text file: it holds zero bytes.", self.path, *place
            )
        return piece


def _can_end(data: bytes, end: int, is_later: bool) -> bool:
    """A piece must not end inside quotation marks, and the first must reach below the header."""
    if not is_later and max(data.count(b"\n"), data.count(b"\r")) < FIRST_LINES:
        return False
    if b'"' not in data:
        return True
    # A quoted cell is shorter than the csv module's limit, so one that opened earlier is a stray.
    near = data.rfind(b'"', max(0, end - 2**17), end) >= 0
    return not (near and data.count(b'"', 0, end) % 2)

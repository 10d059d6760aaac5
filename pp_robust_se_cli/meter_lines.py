"""The library names rows of ``net.measurement``. Here those become meters and lines of a file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_ROWS = re.compile(r"\brows? ((?:(?!\brows? )[^.:;]|\.\d)+?) of net\.measurement")


class MeterLines:
    """The meters that were read from a file, and the line of each."""

    def __init__(self, path: Path, meters: Any, lines: Sequence[int]) -> None:
        self._path = path
        rows = zip(meters.index, meters["name"], lines, strict=True)
        self._rows = {str(label): (name, line) for label, name, line in rows}

    def reworded(self, message: str) -> str:
        """Return a message in the terms of the file."""
        return _ROWS.sub(self._meters, message).replace("net.measurement", str(self._path))

    def _meters(self, match: re.Match[str]) -> str:
        words = re.split(", | and ", match[1])
        more = [words.pop()] if re.fullmatch(r"\d+ more", words[-1]) else []
        if not all(word in self._rows for word in words):
            return match[0]
        rows = [self._rows[word] for word in words]
        *others, last = [f"{n!r} (line {line})" if n else f"line {line}" for n, line in rows] + more
        return f"{', '.join(others)}{' and ' * bool(others)}{last} of {self._path}"

"""The roots of the error and warning trees, and the error for a file that cannot be read."""

from __future__ import annotations

import os
from typing import Any


class EstimationError(UserWarning):
    """Root of all errors of pp-robust-se.

    It is a `UserWarning` because pandapower raises that, and existing code catches it.
    """


class EstimationWarning(UserWarning):
    """A doubt about the input that does not stop the work."""


class FileFormatError(EstimationError):
    """A file cannot be read, or holds something wrong.

    Attributes
    ----------
    cause : str
        What is wrong, without the place.
    path : str or None
        The file; None for data that came from memory.
    line : int or None
        The line, or the row of a worksheet, counted from 1.
    column : int or None
        Counted from 1: the character in a .m file, the cell in a table.
    """

    def __init__(
        self,
        cause: str,
        path: str | os.PathLike[str] | None = None,
        line: int | None = None,
        column: int | None = None,
    ) -> None:
        self.cause = cause
        self.path = None if path is None else os.fspath(path)
        self.line = None if line is None else int(line)
        self.column = None if column is None else int(column)
        place = [self.path] if self.path else []
        place += [] if line is None else [f"line {line}"]
        place += [] if column is None else [f"column {column}"]
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.path, self.line, self.column), self.__dict__

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.cause!r}, path={self.path!r}, "
            f"line={self.line}, column={self.column})"
        )


class NoTableError(FileFormatError):
    """A file lacks the wanted header, or it is not clear which of its sheets is meant."""

"""CSV files that are safe to write and safe to open."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pp_se_adapters.errors import EstimationError
from pp_se_adapters.text import FilePath

if TYPE_CHECKING:
    import pandas as pd

# Leading apostrophes count too, so that escaping can always be undone.
_FORMULA = re.compile(r"[' \n]*+[-=+@\t\r]")


def escape(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def write_csv(
    table: pd.DataFrame, path: FilePath, *, index: bool = True, inputs: Iterable[FilePath] = ()
) -> None:
    """Write a table as CSV, completely or not at all.

    Text that starts with ``=``, ``+``, ``-``, ``@``, a tab or a carriage return gets a leading
    apostrophe, which `read_measurements` and `read_series` remove again.

    Parameters
    ----------
    table : pandas.DataFrame
        It is not changed.
    path : str or path-like
        Its directory must exist. A file or link of this name is replaced.
    index : bool
        Whether to write the row labels.
    inputs : iterable of str or path-like
        Files that must not be overwritten, under any name.

    Raises
    ------
    EstimationError
        If `path` is one of `inputs`, or cannot be written.
    """
    target = Path(path)
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if _is_same_file(target, source):
            raise EstimationError(
                f"{target} is not written, because it is the input file {os.fspath(source)}. "
                "Choose another place for the output."
            )
    if target.exists() and not target.is_file():
        raise EstimationError(f"{target} cannot be written: it is not a regular file.")
    text = csv_text(table, index=index)
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    data = text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise EstimationError(f"{target} cannot be written: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def csv_text(table: pd.DataFrame, *, index: bool = True, header: bool = True) -> str:
    """Return the text that `write_csv` writes."""
    # With CRLF, every Python version quotes a cell that holds either character.
    return _escaped(table).to_csv(index=index, header=header, lineterminator="\r\n")


def _is_same_file(first: FilePath, second: FilePath) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _escaped(table: pd.DataFrame) -> pd.DataFrame:
    import pandas as pd

    result = table.rename(index=escape, columns=escape)
    for axis in (result.index, result.columns):
        axis.names = [escape(name) for name in axis.names]
    for position, dtype in enumerate(result.dtypes):
        if dtype.kind not in "biufcmM":
            cells = [escape(cell) for cell in result.iloc[:, position]]
            result.isetitem(position, pd.Series(cells, result.index, object))
    return result

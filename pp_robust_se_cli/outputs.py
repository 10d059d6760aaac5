"""The files of one run: all of them or none, and never over an input."""

from __future__ import annotations

import contextlib
import filecmp
import os
import shutil
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pp_robust_se_cli.growing_table import GrowingTable
from pp_se_adapters import EstimationError, write_csv

Writer = Callable[[Path], object]
_INPUTS = ("case", "measurements", "series")


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if a file to be written is one of the inputs, or cannot be a file."""
    sources = [source for source in inputs if source.is_file()]
    for target in targets:
        for source in sources:
            # The path is resolved first, since it may lead through directories yet to be made.
            if os.path.exists(real := os.path.realpath(target)) and source.samefile(real):
                raise EstimationError(
                    f"{target} is not written, because it is the input file {source}. "
                    "Choose another place for the output."
                )
        if target.exists() and not target.is_file():
            raise EstimationError(f"{target} cannot be written: it is not a regular file.")
        parent = next(folder for folder in target.absolute().parents if folder.exists())
        if not parent.is_dir():
            raise EstimationError(f"{target} cannot be written: {parent} is not a directory.")


def csv_writer(table: Any, index: bool = True) -> Writer:
    """Return what writes a table."""
    return lambda path: write_csv(table, path, index=index)


def write_together(writers: dict[Path, Writer], keep: bool = False) -> list[str]:
    """Write every file under a temporary name, and only then give them their own.

    With `keep`, what a file held before is copied first. Return a sentence for each such copy.
    """
    copies = []
    staged = {path: path.with_name(f".{uuid.uuid4().hex}{path.suffix}") for path in writers}
    folders = {folder for path in writers for folder in path.parents if not folder.exists()}
    try:
        for target, write in writers.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target].touch()
            if target.exists():
                shutil.copymode(target, staged[target])
            write(staged[target])
        for target, temporary in staged.items() if keep else ():
            if target.exists() and not filecmp.cmp(target, temporary, shallow=False):
                copies.append(f"The earlier {target} is kept as {_copy_aside(target)}.")
        for target, temporary in staged.items():
            os.replace(temporary, target)
    except (OSError, EstimationError) as error:
        cause = getattr(error.__cause__ or error, "strerror", None) or error
        raise EstimationError(f"{target} cannot be written: {cause}.") from error
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()
        for folder in sorted(folders, reverse=True):
            with contextlib.suppress(OSError):  # it stays unless it is empty
                folder.rmdir()
    return copies


def _copy_aside(path: Path) -> Path:
    """Copy a file to NAME.bak, or NAME.bak2 and so on: no earlier copy is lost either."""
    number, copy = 1, path.with_name(f"{path.name}.bak")
    while os.path.lexists(copy):
        if copy.is_file() and not copy.is_symlink() and filecmp.cmp(path, copy, shallow=False):
            return copy
        number += 1
        copy = path.with_name(f"{path.name}.bak{number}")
    shutil.copy2(path, copy)
    return copy


class Outputs:
    """Collects a run's tables and picture, and writes them when the ``with`` block succeeds.

    Whatever an earlier run left under these names, and this one does not replace, gets the ending
    ".stale": it is not lost, and it does not pass for a current result.

    Parameters
    ----------
    args : Namespace
    tables : iterable of str
        The names of all tables that the subcommand can write.
    report : bool
        Whether it writes report.html.
    """

    def __init__(self, args: Namespace, tables: Iterable[str] = (), report: bool = False) -> None:
        self._directory: Path | None = vars(args).get("out")
        self._tables = {
            name: self._directory / f"{name}.csv" for name in tables if self._directory is not None
        }
        usual = (self._directory or Path()) / f"{args.command}.png"
        self._picture: Path = args.plot if isinstance(args.plot, Path) else usual
        self._writers: dict[Path, Writer] = {}
        self._own = [*self._tables.values(), *([self._picture] if args.plot else [])]
        self._growing: dict[str, GrowingTable] = {}
        self._report = (self._directory or Path()) / "report.html"
        if report and self._directory is not None:
            self._own.append(self._report)
        if self._directory is not None and usual not in self._own and usual.is_file():
            self._own.append(usual)
        inputs = [Path(vars(args)[name]) for name in _INPUTS if name in args]
        check_targets([*self._own, *map(_stale, self._own)], inputs)
        if args.plot:
            import pp_robust_se.plot  # noqa: F401  # without matplotlib, fail before the work

    def __enter__(self) -> Outputs:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        written: dict[Path, Writer] = {}
        try:
            if failure is None:
                write_together(self._writers)
                written = self._writers
        finally:
            for table in self._growing.values():
                table.close()
            for path in self._own:
                with contextlib.suppress(OSError):
                    if path in written:
                        _stale(path).unlink()
                    else:
                        os.replace(path, _stale(path))

    def add_table(self, name: str, table: Any, index: bool = True) -> None:
        """Keep a table for the output directory, if there is one."""
        if self._directory is not None:
            self._writers[self._tables[name]] = csv_writer(table, index)

    def append(self, name: str, rows: Any, index: bool = True) -> None:
        """Add rows to a table of the output directory, without holding them in memory."""
        path = self._tables[name]
        try:
            if name not in self._growing:
                self._growing[name] = GrowingTable(path)
                self._writers[path] = self._growing[name].save
            self._growing[name].append(rows, index)
        except OSError as error:
            cause = error.strerror or error
            raise EstimationError(f"{path} cannot be written: {cause}.") from error

    def add_report(self, page: str) -> None:
        """Keep report.html for the output directory."""
        self._writers[self._report] = lambda path: path.write_bytes(page.encode("utf-8", "replace"))

    def new_figure(self, width: float, height: float) -> Any:
        """Return the figure that will be saved. It needs no display."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(width, height), layout="constrained")
        self._writers[self._picture] = lambda path: figure.savefig(path, dpi=100)
        return figure

    def summary(self) -> str:
        """Say what was written."""
        names = [path.name for path in self._writers if path != self._picture]
        lines = [f"Wrote {', '.join(names)} in {self._directory}."] if names else []
        lines += [f"Wrote {self._picture}."] if self._picture in self._writers else []
        return "\n".join(lines or ["Add --out DIR to write the full tables."])


def _stale(path: Path) -> Path:
    return path.with_name(path.name + ".stale")

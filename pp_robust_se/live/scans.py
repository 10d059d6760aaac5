"""SCADA scans from a file that another program keeps writing."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, listing, warn
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.channels import ChannelMap
from pp_robust_se.live.rolling import RollingFile, csv_line
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.report.words import meter_name
from pp_se_adapters import FileFormatError
from pp_se_adapters.tables.output import unescape

_POLL = 0.2  # seconds
_IN_STEP = pd.Timedelta(seconds=60)  # SCADA and PMU clocks that differ by more are not compared
_MOST_ROWS = 1024


class ScanFile:
    """Watches a series file, and adds each new row to the PMUs' readings once.

    A row with a time zone joins the first instant that is not earlier. Any other row joins the
    next instant, and so does one from a clock that is more than a minute ahead.

    Parameters
    ----------
    path : Path
    read : callable
        Reads the file as `read_series` does.
    labels : pandas.Index
        Of ``net.measurement``.
    tell : callable
        Takes a warning. A file that is missing or unreadable stops nothing.
    """

    def __init__(
        self,
        path: Path,
        read: Callable[[Path], pd.DataFrame],
        labels: pd.Index,
        tell: Callable[[str], object],
    ) -> None:
        self._path, self._read, self._labels, self._tell = path, read, labels, tell
        self._rows: deque[tuple[object, Floats]] = deque()
        self._last: tuple[object, bytes] = None, b""  # the newest row that was read
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._watch, name="scans", daemon=True)
        self._in_step = False
        self._used: Any = None  # the instant of the last scan

    def __enter__(self) -> ScanFile:
        self._known = self._signature()
        self._load()
        self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        self._stop.set()
        self._thread.join()

    def fill(self, time: pd.Timestamp, values: Floats) -> bool:
        """Put the rows that are due into the gaps of `values`, and tell whether there were any."""
        scan, taken = np.full(len(values), np.nan), None
        with self._lock:
            while self._rows and self._is_due(self._rows[0][0], time):
                taken, row = self._rows.popleft()
                np.copyto(scan, row, where=~np.isnan(row))
        self._used = time if taken is not None or self._used is None else self._used
        if taken is None:
            if time - self._used > _IN_STEP:
                self._tell(f"{self._path} has had no new scan for over a minute.")
            return False
        if isinstance(taken, pd.Timestamp) and taken.tz and abs(time - taken) > _IN_STEP:
            self._tell(f"A scan of {self._path} is used that is over a minute from the PMUs' time.")
        np.copyto(values, scan, where=np.isnan(values))
        return True

    def _is_due(self, taken: object, time: pd.Timestamp) -> bool:
        if not (isinstance(taken, pd.Timestamp) and taken.tz):
            return True
        self._in_step = self._in_step or taken - time < _IN_STEP
        return taken <= time or not self._in_step

    def _signature(self) -> tuple[int, int, int] | None:
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _watch(self) -> None:
        """Read the file when it has changed, and either ends a line or has rested."""
        before = self._known
        while not self._stop.wait(_POLL):
            now = self._signature()
            if now not in (None, self._known) and (now == before or self._ends_a_line()):
                self._known = now
                self._load()
            before = now

    def _ends_a_line(self) -> bool:
        try:
            with open(self._path, "rb") as file:
                file.seek(-1, os.SEEK_END)
                return file.read() == b"\n"
        except OSError:
            return False

    def _load(self) -> None:
        try:
            frames = self._read(self._path)
        except (EstimationError, OSError, ImportError) as error:
            self._tell(f"No scan was read, and the file is watched further. {error}")
            return
        if len(others := frames.columns[~frames.columns.isin(self._labels)]):
            self._tell(f"{self._path}: only meters are read live, not {listing('column', others)}.")
        times, values = frames.index, frames.reindex(columns=self._labels).to_numpy(float)
        if not len(times):
            return
        # The rows after the last one read are new. A file without that row is new as a whole.
        again = np.flatnonzero(times.astype(object) == self._last[0])
        first = again[-1] + (values[again[-1]].tobytes() == self._last[1]) if len(again) else 0
        with self._lock:
            while len(self._rows) > _MOST_ROWS:  # while no PMU reports, nothing takes them
                self._rows.popleft()
            self._rows.extend(zip(times[first:], values[first:].copy(), strict=True))
        self._last = times[-1], values[-1].tobytes()


class ScanLog:
    """Records scans beside the streams, in the table's units and at the instants they joined."""

    def __init__(self, net: Net, folder: Path, roll: float, keep: int | None) -> None:
        self._rows = np.setdiff1d(np.arange(len(net.measurement)), ChannelMap(net).rows)
        self.file = RollingFile(folder / "scans.csv", roll, keep)
        self.file.header = csv_line(["time", *(meter_name(net, row) for row in self._rows)])

    def add(self, time: pd.Timestamp, values: Floats) -> None:
        """Append a scan."""
        cells = ["" if math.isnan(value) else value for value in values[self._rows].tolist()]
        self.file.write(csv_line([time.isoformat(" ", "microseconds"), *cells]))


def recorded_scans(folder: Path, net: Net) -> list[pd.DataFrame]:
    """Read what a `ScanLog` wrote. Meters that the table no longer names are left out."""
    names = pd.Series(
        net.measurement.index, [meter_name(net, n) for n in range(len(net.measurement))]
    )
    names, scans = names[~names.index.duplicated(keep=False)], []
    for path in sorted(folder.glob("scans-*.csv")):
        try:
            table = pd.read_csv(path, index_col=0, float_precision="round_trip").astype(float)
            table.index = pd.to_datetime(table.index, utc=True, format="ISO8601")
        except (ValueError, OSError) as error:
            raise FileFormatError(f"it is no record of scans: {error}", path) from None
        table = table.dropna(axis=1, how="all").rename(columns=unescape)
        if len(unknown := table.columns.difference(names.index)):
            warn(f"{path}: the meter table has no {listing('name', map(repr, unknown))}.")
        scans.append(table.drop(columns=unknown).rename(columns=names.to_dict()))
    return scans

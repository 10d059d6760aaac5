"""One pass over a series file, which checks all of it and spools its readings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.tables.historian import zones
from pp_se_adapters.tables.historian.findings import Findings
from pp_se_adapters.tables.historian.instants import Grid
from pp_se_adapters.tables.historian.rows import Rows
from pp_se_adapters.tables.historian.source import Block
from pp_se_adapters.tables.historian.spool import Records, RecordSpool, Spool, joined
from pp_se_adapters.tables.historian.times import TimeReader
from pp_se_adapters.tables.historian.values import Values

MAX_VALUES = 250_000_000  # in one table
MAX_INSTANTS = 50_000_000
_WINDOW_CELLS = 2**20

Window = tuple[np.ndarray, np.ndarray | None]


class Collector:
    """What both ways of collecting share: times in UTC, their order, and the limits.

    Attributes
    ----------
    instants : array
        In ns, after `finish`.
    targets : list of int
        Those of the columns, after `finish`.
    """

    def __init__(
        self, rows: Rows, reader: TimeReader, findings: Findings, zone: Any, is_chunked: bool
    ) -> None:
        self._rows, self._reader, self._findings = rows, reader, findings
        self._source, self._zone, self._is_chunked = rows.headings.source, zone, is_chunked
        self._is_utc = rows.says_utc()
        self._count_size = rows.seconds_per_count()
        self._direction = 0
        self.instants = np.zeros(0, np.int64)
        self.targets = [r.target for r in rows.layout.readings if r.target is not None]

    def add(self, block: Block, targets: np.ndarray, values: Values) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def windows(self) -> Iterator[Window]:
        raise NotImplementedError

    def index(self, ns: np.ndarray) -> pd.Index:
        """Return times as the index of a series."""
        if self._reader.kind == "seconds":
            return pd.Index(ns / 1e9, name="time")
        if self._reader.kind == "clock":
            return pd.TimedeltaIndex(ns.view("m8[ns]"), name="time")
        index, found = pd.DatetimeIndex(ns.view("M8[ns]"), name="time"), self._reader.zones
        zone = self._zone or ("UTC" if len(found) > 1 else next(iter(found), None))
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone)

    def _when(self, ns: int) -> str:
        return str(self.index(np.array([ns], np.int64))[0])

    def _times(self, block: Block, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the earlier and the later meaning of each time, which differ once a year."""
        ns, local = self._rows.read_times(self._reader, block, chosen)
        if self._reader.kind == "seconds" and self._count_size != 1:
            ns = np.round(ns * self._count_size).astype(np.int64)
        if self._zone is None or self._is_utc or not local.any():
            return ns, ns
        if self._reader.kind != "dates":
            cause = "the times have no date, so timezone= cannot apply."
            raise self._source.error(cause, block.lines[0], None)
        early, late = (np.where(local, utc, ns) for utc in zones.to_utc(ns, self._zone))
        if (skipped := np.flatnonzero(early == zones.NEVER)).size:
            row = (skipped[0] if chosen is None else chosen[skipped[0]]) % len(block.lines)
            cause = (
                f"the clocks of {self._zone} skip {pd.Timestamp(ns[skipped[0]])}. If this clock "
                "ignores daylight saving, pass its offset, such as timezone='+01:00'."
            )
            raise self._source.error(cause, block.lines[row], None)
        self._direction += int(np.sign(np.diff(early[early == late])).sum())
        return early, late

    def _choose_pass(
        self, early: np.ndarray, late: np.ndarray, tags: np.ndarray, lines: np.ndarray
    ) -> np.ndarray:
        times, untold = zones.choose_pass(early, late, tags, lines, self._direction < 0)
        if untold:
            self._findings.say(
                f"{untold:,} times are in the hour that the clocks repeat, and nothing shows in "
                "which pass. They are taken as summer time."
            )
        return times

    def check_size(self, instants: float, columns: int, advice: str = "") -> None:
        """Refuse a series that has, or is sure to get, more instants or values than the limits."""
        if instants > MAX_INSTANTS:
            cause = f"the series has more than the limit of {MAX_INSTANTS:,} instants.{advice}"
        elif instants * columns > MAX_VALUES * (20 if self._is_chunked else 1):
            limit = MAX_VALUES * (20 if self._is_chunked else 1)
            advice += "" if self._is_chunked else " To read it in parts, pass chunksize=."
            cause = f"the series has more than the limit of {limit:,} values.{advice}"
        else:
            return
        raise FileFormatError(cause, self._source.path)

    def _zone_advice(self) -> str:
        is_naive = (
            self._zone is None and self._reader.kind == "dates" and None in self._reader.zones
        )
        return " If the clocks were put back then, pass timezone=." * is_naive


class RowCollector(Collector):
    """Keeps the rows of a wide table as they are."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._spool = Spool()
        self._parts: list[tuple[np.ndarray, ...]] = [(self.instants,) * 3]
        self._count = 0
        self.check_size(self._source.expected_rows / 2, len(self.targets))

    def add(self, block: Block, targets: np.ndarray, values: Values) -> None:
        self._parts.append((*self._times(block, None), block.lines))
        self._spool.write(values.values.T)
        self._count += len(block.lines)
        self.check_size(self._count, len(self.targets))

    def finish(self) -> None:
        times, late, lines = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        if (twice := np.flatnonzero(times != late)).size:
            tags = np.zeros(len(twice), int)
            times[twice] = self._choose_pass(times[twice], late[twice], tags, lines[twice])
        self.instants = times
        if (np.diff(times) > 0).all():
            return
        if (repeats := np.flatnonzero(pd.Index(times).duplicated())).size:
            row = repeats[0]
            cause = f"the time {self._when(times[row])} is repeated ({len(repeats):,} in all are)"
        else:
            back = np.flatnonzero(np.diff(times) < 0) + 1
            cause, row = f"the times are not in order ({len(back):,} in all step back)", back[0]
        advice = "The rows are kept as they are; every= sorts them and keeps one for each instant."
        self._findings.say(f"{cause}. {advice}{self._zone_advice()}", lines[row])

    def windows(self) -> Iterator[Window]:
        width = len(self.targets)
        size = max(_WINDOW_CELLS // width, 1)
        for first in range(0, len(self.instants), size):
            count = min(size, len(self.instants) - first)
            yield self._spool.read(0, first * width, count * width, float).reshape(-1, width), None


class RecordCollector(Collector):
    """Sorts single readings onto instants: their own times, or a grid with a `step` in ns."""

    def __init__(self, *arguments: Any, step: int, hold: int) -> None:
        super().__init__(*arguments)
        self._step, self._hold, self._spool = step, hold, RecordSpool()
        self._found = set(self.targets)
        self._distinct: list[np.ndarray] = []
        self._twice: list[tuple[Records, np.ndarray, np.ndarray]] = []
        self._order = _Order()

    def add(self, block: Block, targets: np.ndarray, values: Values) -> None:
        layout, shape = self._rows.layout, values.values.shape
        chosen = np.flatnonzero(values.present)
        if len(layout.times) > 1:
            early, late = self._times(block, chosen)
        else:
            early, late = self._times(block, None)
            if layout.tag is None:  # a row without values is an instant too
                self._note(np.sort(early[early == late]))
                early, late = early[chosen % shape[1]], late[chosen % shape[1]]
        rows: Any = chosen if layout.tag is None else slice(None)
        owners, lines = (np.broadcast_to(a, shape).ravel()[rows] for a in (targets, block.lines))
        records = Records(early, owners, values.values.ravel()[rows])
        self._found.update(np.flatnonzero(np.bincount(owners)).tolist())
        if (twice := early != late).any():
            self._twice.append((records.take(twice), late[twice], lines[twice]))
            records, lines = records.take(~twice), lines[~twice]
        self._order.check(records, lines)
        self._note(self._spool.add(records))

    def _note(self, times: np.ndarray) -> None:
        """Take sorted times into the instants. A grid needs only the first and the last."""
        if not len(times):
            return
        self._distinct.append(
            times[[0, -1]] if self._step else times[np.r_[True, np.diff(times) > 0]]
        )
        if self._step or sum(map(len, self._distinct)) > len(self.instants):
            self._merge()

    def _merge(self) -> None:
        times = np.sort(np.concatenate([self.instants, *self._distinct]), kind="stable")
        self._distinct.clear()
        if not len(times):
            return
        if self._step:
            self.instants = times[[0, -1]]
            advice = f" It runs from {self._when(times[0])} to {self._when(times[-1])}."
            count = (int(times[-1]) - int(times[0])) / self._step
            self.check_size(count, len(self._found), f"{advice} Check these, and every=.")
        else:
            self.instants = times[np.r_[True, np.diff(times) > 0]]
            advice = " If each tag has times of its own, pass every=."
            self.check_size(len(self.instants), len(self._found), advice)

    def finish(self) -> None:
        if self._twice:
            parts, late, lines = zip(*self._twice, strict=True)
            records, places = joined(list(parts)), np.concatenate(lines)
            times = self._choose_pass(records.times, np.concatenate(late), records.targets, places)
            records = Records(times, *records[1:])
            self._order.check_repeats(records, places)
            self._note(self._spool.add(records))
        self._merge()
        if self._step and len(self.instants):
            first, last = self.instants.tolist()
            start = self.index(self.instants[:1])
            origin = 0
            if isinstance(start, pd.DatetimeIndex):  # count from midnight, as the clock shows it
                clock = start.tz_localize(None)
                origin = first - (clock[0] - clock[0].normalize()).value
            ends = [(time - origin + self._step // 2) // self._step for time in (first, last)]
            self.instants = origin + np.arange(ends[0], ends[1] + 1) * self._step
        self.targets = sorted(self._found)
        self._report()

    def _report(self) -> None:
        names, order = self._rows.headings.tags.names, self._order
        if order.repeats:
            target, time, line = order.first_repeat
            self._findings.say(
                f"the time {self._when(time)} is repeated for {names[target]!r} ({order.repeats:,} "
                f"in all are). The last sound reading is used.{self._zone_advice()}",
                line,
            )
        elif order.steps_back:
            target, _, line = order.first_back
            self._findings.say(
                f"the times of {names[target]!r} are not in order ({order.steps_back:,} in all "
                f"step back). The readings are sorted.{self._zone_advice()}",
                line,
            )
        cells = len(self.instants) * len(self.targets)
        if not self._hold and len(self.instants) > 2 and self._spool.size <= 0.5 * cells:
            advice = "If values are stored on change, pass hold=."
            if not self._step:
                advice = f"If a scan takes some time, pass every=. {advice}"
            share = f"{self._spool.size / cells:.0%}".replace("%", " %")
            self._findings.say(
                f"an instant has readings of {share} of the tags on average. {advice}"
            )

    def windows(self) -> Iterator[Window]:
        quantities = self._rows.headings.tags.quantities
        column_of = np.zeros(len(quantities), np.int64)
        column_of[self.targets] = np.arange(len(self.targets))
        is_state = np.array([quantities[target] == "state" for target in self.targets], bool)
        return Grid(self.instants, self._step, self._hold, column_of, is_state).windows(self._spool)


class _Order:
    """Counts the readings that have the time of their tag's previous one, or an earlier time."""

    def __init__(self) -> None:
        self._last = np.zeros(0, np.int64)
        self.repeats = self.steps_back = 0
        self.first_repeat = self.first_back = (0, 0, 0)  # target, time, line

    def check(self, records: Records, lines: np.ndarray) -> None:
        if not len(lines):
            return
        size = int(records.targets.max()) + 1
        self._last = np.r_[self._last, np.full(max(size - len(self._last), 0), zones.NEVER)]
        keys = records.targets.astype(np.uint16 if size < 2**16 else np.int64)  # these sort fast
        order = np.argsort(keys, kind="stable")
        targets, times = keys[order], records.times[order]
        starts = np.flatnonzero(np.r_[True, targets[1:] != targets[:-1]])
        before = np.roll(times, 1)
        before[starts] = self._last[targets[starts]]
        self._last[targets[starts]] = times[np.r_[starts[1:], len(times)] - 1]
        if (back := order[times <= before]).size:
            repeats = self.repeats
            self.check_repeats(records, lines)
            if self.repeats == repeats:  # only of a reading in an earlier block
                self._count_repeats(records, lines, np.sort(order[times == before]))
            if not self.steps_back:
                row = back.min()
                self.first_back = records.targets[row], records.times[row], lines[row]
            self.steps_back += len(back)

    def check_repeats(self, records: Records, lines: np.ndarray) -> None:
        pairs = pd.DataFrame({"target": records.targets, "time": records.times})
        self._count_repeats(records, lines, np.flatnonzero(pairs.duplicated()))

    def _count_repeats(self, records: Records, lines: np.ndarray, rows: np.ndarray) -> None:
        if len(rows) and not self.repeats:
            self.first_repeat = records.targets[rows[0]], records.times[rows[0]], lines[rows[0]]
        self.repeats += len(rows)

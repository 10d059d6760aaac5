"""Puts the frames of several sources together by their time stamps.

An instant goes out when all sources that are due have sent it, or `wait` after the first did.
Since nothing earlier can follow it, one frame from a clock that runs ahead would shut out all
other sources. So the instants follow one *timeline*, and a frame beyond it is held back. A source
that stays off the timeline calls a vote, in which the timeline may move to it.

Stamps are in microseconds since 1970. All other times are seconds of a monotonic clock.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Integers
from pp_se_adapters.c37118.data import MICRO

_FAR = 5.0  # a source that is further off has a wrong clock, not a slow link
_SLACK = 0.1  # of the host's clock
_QUIET = 1.0  # beyond `wait` and two frames: a source is no longer waited for
_PATIENCE, _LONGEST_PATIENCE = 0.5, 0.8  # off the timeline, before a vote
_MUSTER = 1.0  # a first frame that the host's clock doubts waits so long for the other sources
_DRIFT = 0.01  # seconds a second: how fast the timeline's promptest arrival is forgotten
_NO_READINGS = np.zeros(0, dtype=np.int64), np.zeros(0)
_MOST_HELD, _MOST_OPEN = 1024, 4096
_YEAR_2001 = 978_307_200 * MICRO  # a clock without a fix starts at 1970, 1980 or 2000


class Piece(NamedTuple):
    """One source's part of an instant."""

    stamp: int
    arrival: float
    rows: Integers
    values: Floats

    @property
    def lead(self) -> float:
        """How far the stamp is ahead of the monotonic clock."""
        return self.stamp / MICRO - self.arrival


@dataclass
class Instant:
    """The readings with one stamp, and when their first and last part came."""

    stamp: int
    values: Floats
    first: float
    last: float
    senders: set[int] = field(default_factory=set)


@dataclass(eq=False)
class Sender:
    """A source as its stamps show it. `frames`, `lost`, `late` and `wild` count frames."""

    number: int
    frames: int = 0
    lost: int = 0
    late: int = 0
    wild: int = 0
    rate: int = 1
    answered: bool = False  # with a frame, or with a failure
    awaited: bool = False  # it has been asked for data, and its first frame is due
    heard: float = -math.inf
    stamp: int = 0
    accepted: int | None = None  # its newest stamp on the timeline
    off_since: float | None = None  # its frames have been late, or held
    jumped: bool = False  # it left the timeline at a stroke
    counted: int | None = None  # the stamp up to which losses are counted
    excused: int = 0  # wild frames since then
    gaps: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=64))
    held: deque[Piece] = field(default_factory=deque)

    @property
    def period(self) -> float:
        """The seconds from one frame to the next."""
        return 1 / self.rate if self.rate > 0 else -self.rate

    @property
    def reach(self) -> float:
        """The most seconds that a stamp may lie from the last one on the same clock."""
        return _FAR + self.period

    @property
    def lead(self) -> float:
        """How far its last stamp was ahead of the monotonic clock."""
        return self.stamp / MICRO - self.heard

    def is_due(self, stamp: int) -> bool:
        """Tell whether it reports at an instant. Sources may differ in their rates."""
        frames = (stamp - self.stamp) / MICRO / self.period
        return abs(frames - round(frames)) * self.period < 1e-5

    def steady(self) -> list[Piece]:
        """Return its last held frames, as far back as they are of one timeline."""
        pieces = list(self.held)
        first = len(pieces) - 1
        while first > 0 and 0 < pieces[first].stamp - pieces[first - 1].stamp < self.reach * MICRO:
            first -= 1
        return pieces[first:]

    def hold(self, piece: Piece) -> None:
        """Keep a frame until it is known whether the timeline moves to it."""
        self.held.append(piece)
        self.drop_held(keep=_MOST_HELD)

    def drop_held(self, keep: int = 0) -> None:
        """Count the older held frames as wild. The gap that they leave is no loss."""
        while len(self.held) > keep:
            self.held.popleft()
            self.wild += 1
            self.excused += 1

    def count_gaps(self, stamp: int) -> None:
        """Count the frames that are missing before this one, or this one as found."""
        last = stamp if self.counted is None else self.counted
        missed = round((stamp - last) / MICRO / self.period) - 1 - self.excused
        self.counted, self.excused = max(stamp, last), 0
        if missed > 0:
            self.lost += missed
            self.gaps.append((last, stamp))
        elif stamp < last and (gap := next((g for g in self.gaps if g[0] < stamp < g[1]), None)):
            self.lost = max(self.lost - 1, 0)
            self.gaps.remove(gap)
            self.gaps.extend([(gap[0], stamp), (stamp, gap[1])])


class Aligner:
    """The instants that are still open.

    Parameters
    ----------
    sources, size : int
        How many sources there are, and rows in an instant.
    wait : float
    host_lead : callable
        Returns the host's time of day less the monotonic clock.
    on_restart : callable
        Hears by how many seconds the timeline has jumped.
    """

    def __init__(
        self,
        sources: int,
        size: int,
        wait: float,
        host_lead: Callable[[], float],
        on_restart: Callable[[float], object],
    ) -> None:
        self.senders = [Sender(number) for number in range(sources)]
        self._size, self._wait = size, wait
        self._host_lead, self._on_restart = host_lead, on_restart
        self._open: dict[int, Instant] = {}
        self._stamps: list[int] = []  # a heap of those
        self._ready: list[Instant] = []
        self._newest: int | None = None  # the timeline's last stamp
        self._lead = self._lead_at = 0.0  # its promptest frame's, and when that came
        self._released, self._read_until = -1, -1e18

    def add(self, source: int, piece: Piece) -> None:
        """Take in a frame."""
        sender = self.senders[source]
        sender.frames, sender.awaited = sender.frames + 1, False
        sender.answered, sender.heard, sender.stamp = True, piece.arrival, piece.stamp
        if self._newest is None:
            sender.hold(piece)
        else:
            self._place(sender, piece)
            self._challenge(sender, piece.arrival)

    def gone(self, source: int) -> None:
        """Stop waiting for a source until it is heard again."""
        sender = self.senders[source]
        sender.answered, sender.awaited, sender.heard = True, False, -math.inf

    def deadline(self) -> float | None:
        """Return when `release` is next due, unless a frame comes first."""
        if self._open:
            return next(iter(self._open.values())).first + self._wait
        if not (firsts := [sender.held[0] for sender in self.senders if sender.held]):
            return None
        if self._newest is not None:
            return max(self._read_until, *(piece.arrival for piece in firsts)) + _SLACK
        return min(
            p.arrival + max(self._wait, _MUSTER * (not self._is_timely(p.lead))) for p in firsts
        )

    def release(self, read_until: float) -> Iterator[Instant]:
        """Yield in order the instants that are complete, or overdue.

        They are overdue only by `read_until`, the time up to which all sockets have been read.
        """
        self._read_until = max(self._read_until, read_until)
        if self._newest is None and (deadline := self.deadline()) is not None:
            full = any(len(sender.held) == _MOST_HELD for sender in self.senders)
            if full or read_until >= deadline or all(sender.answered for sender in self.senders):
                self._begin()
        for sender in self.senders if math.isfinite(read_until) else ():
            self._challenge(sender, read_until)
        ready, self._ready = self._ready, []
        yield from ready
        while self._open:
            overdue = read_until >= next(iter(self._open.values())).first + self._wait
            if not (overdue or len(self._open) > _MOST_OPEN or self._is_complete()):
                break
            self._released = heapq.heappop(self._stamps)
            yield self._open.pop(self._released)

    def _is_active(self, sender: Sender, now: float) -> bool:
        return now - sender.heard < _QUIET + self._wait + 2 * sender.period

    def _is_complete(self) -> bool:
        """Tell whether no source still owes the oldest open instant, or one just before it."""
        instant = self._open[self._stamps[0]]
        skipped = (instant.stamp - self._released) / MICRO if self._released >= 0 else 0.0
        return not any(sender.awaited for sender in self.senders) and not any(
            (sender.number not in instant.senders and sender.is_due(instant.stamp))
            or skipped > 1.5 * sender.period
            for sender in self.senders
            if self._is_active(sender, self._read_until) and len(sender.held) < 2
        )

    def _is_off(self, sender: Sender, piece: Piece) -> bool:
        """Tell whether a frame is early by more than `wait`, or later than any link makes it."""
        assert self._newest is not None
        if piece.stamp <= self._newest:
            oldest = min([*self._stamps[:1], self._newest])
            return (oldest - piece.stamp) / MICRO > sender.reach
        if sender.accepted is not None and piece.stamp - sender.accepted < 1.5e6 * sender.period:
            return False
        return piece.lead - self._lead_by(piece.arrival) > self._wait + 1e-3

    def _lead_by(self, now: float) -> float:
        return self._lead - _DRIFT * max(now - self._lead_at, 0.0)

    def _place(self, sender: Sender, piece: Piece) -> None:
        """Put a frame into its instant, hold it back, or count it as late."""
        stamp, instant = piece.stamp, self._open.get(piece.stamp)
        if self._is_off(sender, piece):
            if not sender.held:
                sender.jumped = sender.off_since is None and sender.accepted is not None
                sender.off_since = piece.arrival
            sender.hold(piece)
            return
        sender.drop_held()
        sender.count_gaps(stamp)
        if stamp <= self._released or (instant and sender.number in instant.senders):
            sender.late += 1
            sender.off_since = piece.arrival if sender.off_since is None else sender.off_since
            return
        sender.off_since, sender.jumped = None, False
        sender.accepted, self._newest = (
            max(stamp, sender.accepted or 0),
            max(stamp, self._newest or 0),
        )
        if piece.lead > self._lead_by(piece.arrival):
            self._lead, self._lead_at = piece.lead, piece.arrival
        if instant is None:
            blank = np.full(self._size, np.nan)
            instant = self._open[stamp] = Instant(stamp, blank, piece.arrival, piece.arrival)
            heapq.heappush(self._stamps, stamp)
        before = instant.values[piece.rows]  # two concentrators may carry the same PMU
        instant.values[piece.rows] = np.where(np.isnan(before), piece.values, before)
        instant.senders.add(sender.number)
        instant.last = max(instant.last, piece.arrival)

    def _begin(self) -> None:
        """Choose the first timeline, from each source's first frame."""
        leads = {sender: sender.held[0].lead for sender in self.senders if sender.held}
        best: list[Sender] = []
        for sender in leads:
            party = self._party(sender, leads)
            best = party if not best or self._wins(party, best, leads) else best
        self._follow(list(leads), max(best, key=leads.__getitem__).held[0])

    def _party(self, sender: Sender, leads: dict[Sender, float]) -> list[Sender]:
        reach = self._wait + _SLACK
        return [other for other, lead in leads.items() if abs(lead - leads[sender]) <= reach]

    def _challenge(self, sender: Sender, now: float) -> None:
        """Let a source that has been off the timeline for long enough call a vote."""
        if sender.off_since is None or self._newest is None:
            return
        if not self._is_active(sender, now):
            sender.drop_held()
            return
        leads = {other: other.lead for other in self.senders if self._is_active(other, now)}
        party = [other for other in self._party(sender, leads) if other.off_since is not None]
        rivals = [other for other in leads if other not in party and not other.held]
        steady = sender.steady()
        anchor = steady[0] if steady else Piece(sender.stamp, sender.heard, *_NO_READINGS)
        jump = anchor.lead - self._lead
        # A wrong move costs as much as the jump is long, so a long one must last to be believed.
        patience = _PATIENCE if rivals else min(abs(jump) / 4, _LONGEST_PATIENCE)
        if now - sender.off_since < patience + 2 * sender.period * (len(steady) == 1):
            return
        far = bool(steady) and abs(jump) > _FAR
        if (far and len(steady) == 1) or (rivals and not self._wins(party, rivals, leads)):
            sender.drop_held(keep=2)
        elif rivals or steady:  # if all are late, they will catch up by themselves
            for other in self.senders:
                other.accepted = None
            if far:
                self._start_over(jump)
            self._follow(party, anchor)

    def _start_over(self, jump: float) -> None:
        self._ready += [self._open[stamp] for stamp in sorted(self._open)]
        self._released = -1 if jump < 0 else max(self._released, *self._open, -1)
        self._open, self._stamps = {}, []
        for sender in self.senders:
            sender.counted = None
        self._on_restart(jump)

    def _follow(self, senders: list[Sender], anchor: Piece) -> None:
        """Lay the timeline through a frame, and give the held frames another hearing."""
        self._newest, self._lead, self._lead_at = anchor.stamp, anchor.lead, anchor.arrival
        pieces = [(sender, piece) for sender in senders for piece in sender.held]
        for sender in senders:
            sender.held.clear()
            sender.off_since, sender.jumped = None, False
        for sender, piece in sorted(pieces, key=lambda pair: pair[1].arrival):
            self._place(sender, piece)

    def _is_timely(self, lead: float) -> bool:
        return -_FAR < lead - self._host_lead() < _SLACK

    def _wins(self, party: list[Sender], rivals: list[Sender], leads: dict[Sender, float]) -> bool:
        """Tell which of two groups of sources has the better claim to the right time."""
        ours, theirs = (max(leads[sender] for sender in side) for side in (party, rivals))

        def claim(side: list[Sender], lead: float) -> tuple[float, ...]:
            timely = self._is_timely(lead)
            steady = not all(sender.jumped for sender in side)
            if abs(ours - theirs) < _FAR:  # a link can only delay, so the first to report is right
                return timely, steady, lead if timely else len(side), lead
            return len(side), timely, steady, side[0].stamp > _YEAR_2001, -lead

        return claim(party, ours) > claim(rivals, theirs)

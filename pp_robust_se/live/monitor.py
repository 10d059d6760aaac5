"""How a live run is going, in bounded memory: in all, and second by second."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_robust_se.live.session import Mark, Outcome

_HISTORY = 120  # seconds
_SHORTEST, _GROWTH, _BINS = 1e-5, 1.02, 900  # the latencies' histogram, from seconds upwards


@dataclass
class Second:
    """The instants that were done in one second of the monotonic clock."""

    number: int
    latencies: list[float] = field(default_factory=list)
    completeness: float = 0.0  # summed
    marked: Counter[int] = field(default_factory=Counter)  # by row


class Finding(NamedTuple):
    """A row's last mark, and the share of some instants that marked it."""

    mark: Mark
    share: float


class Monitor:
    """Tallies the outcomes. Other threads may read it.

    Attributes
    ----------
    instants, estimated : int
    model_errors : Counter
        How many instants had each error of the net, by its status and reason.
    last : Outcome or None
    heard : float
        When that came, by the monotonic clock.
    """

    def __init__(self) -> None:
        self.instants = self.estimated = 0
        self.model_errors: Counter[tuple[str, str]] = Counter()
        self.last: Outcome | None = None
        self.heard = -math.inf
        self._lock = threading.Lock()
        self._seconds: deque[Second] = deque(maxlen=_HISTORY)
        self._latencies = np.zeros(_BINS, dtype=np.int64)
        self._marks: dict[int, Mark] = {}
        self._marked: Counter[int] = Counter()

    def add(self, outcome: Outcome) -> None:
        """Count an instant."""
        now, rows = time.monotonic(), [mark.row for mark in outcome.marks]
        step = math.ceil(math.log(max(outcome.latency / _SHORTEST, 1.0), _GROWTH))
        with self._lock:
            if not self._seconds or self._seconds[-1].number != int(now):
                self._seconds.append(Second(int(now)))
            second = self._seconds[-1]
            second.latencies.append(outcome.latency)
            second.completeness += outcome.completeness
            second.marked.update(rows)
            self._marked.update(rows)
            self.model_errors.update((one.status, one.reason) for one in outcome.model_errors)
            self._marks.update(zip(rows, outcome.marks, strict=True))
            self._latencies[min(step, _BINS - 1)] += 1
            self.instants, self.last, self.heard = self.instants + 1, outcome, now
            self.estimated += outcome.result is not None

    def latency(self, quantile: float) -> float:
        """Return a quantile of all latencies, in seconds, rounded up by at most 2 %."""
        step = np.searchsorted(np.cumsum(self._latencies), quantile * self.instants)
        return float(_SHORTEST * _GROWTH**step)

    def seconds(self, span: float = _HISTORY) -> list[Second]:
        """Return those of the last `span` seconds in which an instant was done."""
        with self._lock:
            return [
                second for second in self._seconds if second.number > time.monotonic() - span - 1
            ]

    def findings(self, span: float | None = None) -> list[Finding]:
        """List the marked rows of the last `span` seconds, or of all, the most frequent first."""
        seconds = [] if span is None else self.seconds(span)
        with self._lock:
            marked, instants = self._marked, self.instants
            if span is not None:
                marked = sum((second.marked for second in seconds), Counter())
                instants = sum(len(second.latencies) for second in seconds)
            return [Finding(self._marks[row], n / instants) for row, n in marked.most_common()]

"""An estimator at work on a stream, and what it hands to files, clients and the page."""

from __future__ import annotations

import contextlib
import math
import re
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, collected_warnings
from pp_robust_se.estimator import Estimator
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.stream import PhasorStream
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.result import Result
from pp_robust_se.simulate import simulate_series

_TICK = 0.2  # seconds without an instant, after which the caller gets a turn
_AGAIN = 60.0  # seconds before a warning is repeated


class Mark(NamedTuple):
    """A row, by its position, that is "bad" or "suspect"."""

    row: int
    status: str
    fault: str
    reason: str


class Outcome(NamedTuple):
    """One instant.

    Attributes
    ----------
    result : Result or None
        None if there is no estimate.
    cause : str
        Why not, or why it should not be trusted.
    completeness : float
        The share of the rows with a channel that were received.
    latency : float
        The seconds from reading the instant's last frame to having its voltages.
    """

    time: pd.Timestamp
    result: Result | None
    cause: str
    completeness: float
    latency: float
    marks: list[Mark]

    @property
    def model_errors(self) -> list[Finding]:
        """What is or may be wrong with the net."""
        found = self.result._account.findings if self.result else ()
        return [one for one in found if one.status in ("wrong", "suspect")]


class Warnings:
    """Passes warnings on, but each kind only once a minute: a lasting fault warns in each frame."""

    def __init__(self, tell: Callable[[str], object]) -> None:
        self._tell = tell
        self._told: dict[str, float] = {}

    def __call__(self, message: str) -> None:
        kind = message if "://" in message else re.sub(r"[-+.,\de ]*\d|and\b", "", message)[:60]
        if (now := time.monotonic()) > self._told.get(kind, -math.inf) + _AGAIN:
            if len(self._told) > 1000:
                self._told.clear()
            self._told[kind] = now
            self._tell(message)


def warm_up(estimator: Estimator, net: Net) -> None:
    """Run the paths that a stream will take, so that no instant waits for the compiler."""
    with contextlib.suppress(EstimationError), collected_warnings([]):
        frames = simulate_series(net, [1.0] * 4, seed=0).frames.to_numpy(copy=True)
        channel = np.flatnonzero(~np.isnan(frames[1]))
        frames[2, channel[:1]] *= 1.2
        frames[3, channel[-2:]] = np.nan
        for values in frames:
            _marks(estimator.run(values))
    estimator.reset()


def outcomes(
    estimator: Estimator,
    stream: PhasorStream,
    tell: Callable[[str], object],
    add_scan: Callable[[pd.Timestamp, Floats], object] | None = None,
) -> Iterator[Outcome | None]:
    """Estimate each instant of an open stream. While none comes, yield None now and then."""
    rows, messages = stream._map.rows, list[str]()
    while not stream._closed:
        outcome = None
        with collected_warnings(messages):
            if (instant := stream.read(_TICK)) is not None:
                stamp, values = instant
                completeness = 1 - np.count_nonzero(np.isnan(values[rows])) / len(rows)
                if add_scan is not None:
                    add_scan(stamp, values)
                result, cause = _estimate(estimator, values)
                latency = time.perf_counter() - stream.arrival
                outcome = Outcome(stamp, result, cause, completeness, latency, _marks(result))
                if result is None and not messages:
                    messages.append(f"An instant has no estimate. {cause}")
        while messages:
            tell(messages.pop(0))
        yield outcome


def _estimate(estimator: Estimator, values: Floats) -> tuple[Result | None, str]:
    if np.isnan(values).all():
        return None, "No valid reading was received."
    try:
        result = estimator.run(values)
    except EstimationError as error:
        return None, f"{type(error).__name__}: {error}"
    if not (result.converged and np.isfinite(result.vm_pu + result.va_degree).any()):
        return None, result.failure or "The readings determine no voltage."
    return result, result.poor_fit


def _marks(result: Result | None) -> list[Mark]:
    if result is None or not len(rows := np.sort(np.concatenate(result._marked()))):
        return []
    columns = (column[rows].tolist() for column in (result.status, result.fault, result._reasons()))
    return list(map(Mark, rows.tolist(), *columns))

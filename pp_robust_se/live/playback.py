"""Sends simulated or recorded frames at their own pace."""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from pp_robust_se.live.simulation import SimulatedPmus
from pp_se_adapters.c37118.data import MICRO, DataLayout
from pp_se_adapters.c37118.frames import BODY, DATA, pack
from pp_se_adapters.c37118.recording import Stretch, read_stretches, warn_of_losses
from pp_se_adapters.c37118.server import Server
from pp_se_adapters.text import FilePath

_CATCH_UP = 10.0  # seconds: after a longer pause, as of a laptop, the frames between are left out
_MUSTER = 2.0  # seconds that a recording waits for its other streams' clients
_LONGEST_PAUSE = 5 * MICRO  # in a recording


def play_simulation(
    pmus: SimulatedPmus,
    servers: Sequence[Server],
    stop: threading.Event,
    duration: float = math.inf,
    after_frame: Callable[[int, float], object] | None = None,
) -> None:
    """Send frames on the host's clock. `after_frame` hears each one's stamp and age in the run."""
    rate = pmus.configurations[0].rate
    slot = first = math.ceil(time.time() * rate)
    while (seconds := (slot - first) / rate) < duration:
        stamp = (2 * MICRO * slot + rate) // (2 * rate)
        frames = pmus.frames(stamp, seconds)
        if stop.wait(min(max(stamp / MICRO - time.time(), 0.0), 1.0)):
            return
        for server, frame in zip(servers, frames, strict=True):
            if frame:
                server.send(frame)
        if after_frame is not None:
            after_frame(stamp, seconds)
        slot = max(slot + 1, math.ceil((time.time() - _CATCH_UP) * rate))


class Recording:
    """The streams of a recording, ready to be sent again byte for byte.

    Attributes
    ----------
    streams : list of Stretch
        The beginning of each.
    """

    def __init__(self, path: FilePath) -> None:
        losses: Counter[str] = Counter()
        self._stretches = stretches = read_stretches([path], losses)
        warn_of_losses(path, losses)
        firsts: dict[Hashable, Stretch] = {}
        for stretch in stretches:
            firsts.setdefault(stretch.stream, stretch)
        self.streams = list(firsts.values())
        self._server = [list(firsts).index(stretch.stream) for stretch in stretches]
        stamps = [DataLayout(s.configuration).times(s.frames) for s in stretches]
        self._stretch = np.repeat(np.arange(len(stretches)), [len(part) for part in stamps])
        self._frame = np.concatenate([np.arange(len(part)) for part in stamps])
        instants, self._instant = np.unique(np.concatenate(stamps), return_inverse=True)
        period = MICRO * max(stretch.configuration.period for stretch in stretches)
        pauses = np.minimum(np.diff(instants, prepend=instants[0]), max(_LONGEST_PAUSE, period))
        self._due = np.cumsum(pauses) / MICRO
        self._seconds = max(math.ceil((instants[-1] - instants[0] + period) / MICRO), 1)

    def play(
        self,
        servers: Sequence[Server],
        stop: threading.Event,
        duration: float = math.inf,
        loop: bool = False,
    ) -> None:
        """Begin when a client asks. Each further round has its stamps moved on by whole seconds."""
        end, asked = time.monotonic() + duration, math.inf
        while not all(server.listeners for server in servers):
            if any(server.listeners for server in servers):
                asked = min(asked, time.monotonic())
            if time.monotonic() > asked + _MUSTER:
                break
            if stop.wait(0.02) or time.monotonic() > end:
                return
        start, current = time.monotonic(), [stretch.configuration for stretch in self.streams]
        order = np.argsort(self._instant, kind="stable")
        for turn in itertools.count() if loop else [0]:
            offset = turn * min(self._seconds, math.ceil(self._due[-1] + 1))
            for entry in order:
                due = start + offset + self._due[self._instant[entry]]
                if stop.wait(max(min(due, end) - time.monotonic(), 0.0)) or due > end:
                    return
                stretch, number = (x[self._stretch[entry]] for x in (self._stretches, self._server))
                if stretch.configuration != current[number]:
                    current[number] = stretch.configuration
                    servers[number].configure(stretch.configuration, stretch.announcement)
                servers[number].send(_frame(stretch, self._frame[entry], turn * self._seconds))


def _frame(stretch: Stretch, number: int, shift: int) -> bytes:
    size = stretch.configuration.frame_size
    frame = bytes(stretch.frames[number * size : (number + 1) * size])
    if not shift:
        return frame
    second, fraction = int.from_bytes(frame[6:10]) + shift, int.from_bytes(frame[10:BODY])
    return pack(DATA, stretch.configuration.idcode, frame[BODY:-2], second % 2**32, fraction)

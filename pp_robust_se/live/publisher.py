"""The estimated voltages as a stream of IEEE C37.118."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pp_robust_se.grid.branches import Net
from pp_robust_se.live.session import Outcome
from pp_se_adapters.c37118.configuration import (
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    PHUNIT,
    POLAR,
    Channel,
    Configuration,
    Station,
)
from pp_se_adapters.c37118.data import ABSENT, DataLayout
from pp_se_adapters.c37118.frames import LARGEST
from pp_se_adapters.c37118.server import Server

_MODIFIED, _ERROR = 0x0200, 0x4000  # bits of STAT
_HIGHEST = 2.0  # pu, in integers


class Publisher:
    """Serves one station, "ESTIMATE", with a phasor "BUS n" for each bus, in V line to neutral.

    `inputs` returns the sources' configurations, whose rate and nominal frequency it takes over.
    """

    def __init__(
        self,
        net: Net,
        host: str,
        port: int,
        idcode: int,
        inputs: Callable[[], Sequence[Configuration]],
    ) -> None:
        self._volts = 1e3 * net.bus["vn_kv"].to_numpy(float) / np.sqrt(3)
        self._inputs = inputs
        steps = np.ceil(_HIGHEST * self._volts / 0xFFFF / PHUNIT)
        channels = (
            Channel(f"BUS {b}", False, n * PHUNIT)
            for b, n in zip(net.bus.index, steps, strict=True)
        )
        station = Station(
            "ESTIMATE", idcode, tuple(channels), POLAR | FLOAT_PHASORS | FLOAT_FREQUENCY
        )
        if Configuration(idcode, (station,), 1).frame_size > LARGEST:
            station = station._replace(format=POLAR | FLOAT_FREQUENCY)
        self._layout = DataLayout(Configuration(idcode, (station,), 30))
        self._pace: tuple[int, int] | None = None
        self._server = Server(self._layout.configuration, host, port)
        self.url = self._server.url

    def add(self, outcome: Outcome) -> None:
        """Send an instant. No estimate is absent data, and a poor fit has STAT's error bit."""
        self._keep_pace()
        if not self._server.listeners:
            return
        if (result := outcome.result) is None:
            phasors, stat = np.full(len(self._volts), np.nan, dtype=complex), ABSENT
        else:
            phasors = self._volts * result.vm_pu * np.exp(1j * np.radians(result.va_degree))
            stat = _MODIFIED | _ERROR * bool(result.poor_fit)
        self._server.send(self._layout.encode(outcome.time.value // 1000, phasors, stat, math.nan))

    def close(self) -> None:
        """Disconnect the clients."""
        self._server.close()

    def _keep_pace(self) -> None:
        """Take a rate that has a slot for every instant of every source."""
        inputs = self._inputs()
        rates = [configuration.rate for configuration in inputs]
        per_second = [rate for rate in rates if rate > 0]
        rate = min(math.lcm(*per_second), 0x7FFF) if per_second else -math.gcd(*rates)
        if (pace := (rate, inputs[0].stations[0].nominal_hz)) != self._pace:
            self._pace, old = pace, self._layout.configuration
            new = old._replace(rate=rate, stations=(old.stations[0]._replace(nominal_hz=pace[1]),))
            self._layout = DataLayout(new)
            self._server.configure(new)

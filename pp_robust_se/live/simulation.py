"""PMUs that read a net's power flow, with noise and with faults on request."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice, suggestion
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.channels import ChannelMap
from pp_robust_se.numerics.kernel import Complexes, Floats
from pp_robust_se.simulate import simulate_series
from pp_se_adapters.c37118.configuration import (
    FLOAT_ANALOGS,
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    PHUNIT,
    POLAR,
    Channel,
    Configuration,
    Station,
)
from pp_se_adapters.c37118.data import ABSENT, MICRO, SYNC_LOST, DataLayout

_FLOATS = FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY
FORMATS = {"float-polar": _FLOATS | POLAR, "float-rect": _FLOATS, "int-polar": POLAR, "int-rect": 0}
# The first three befall a channel or a whole PMU; the last three, the PMU's whole stream.
FAULTS = ("zero", "sign", "gross", "clock", "absent", "unsynchronised", "drop", "corrupt", "wild")

_SWING = 60 * MICRO  # by the clock, so that separate servers agree
_GROSS = 1.2  # times the true phasor
_CLOCK_JUMP = 500e-6  # seconds: 9 degrees at 50 Hz
_WILD_JUMP = 3600 * MICRO
_HEADROOM = 1.5  # of integers over the largest phasor


class Fault(NamedTuple):
    """One of `FAULTS`, at a station or a channel, from `start` for `duration` seconds."""

    kind: str
    place: str
    start: float = 0.0
    duration: float = math.inf


def name_channels(table: pd.DataFrame) -> None:
    """Give the PMU rows of a simulated measurement table their `channel`."""
    is_voltage = table["measurement_type"].isin(["v", "va"])
    place = table["element_type"] + " " + table["element"].astype(str) + " " + table["side"]
    table["channel"] = table["device"] + "/" + ("I " + place).mask(is_voltage, "V")


class SimulatedPmus:
    """The streams of a net's phasor rows, while its load swings once a minute.

    Parameters
    ----------
    net : pandapowerNet
        Each `channel` of its table must be "STATION/CHANNEL", and have both rows of its phasor.
    idcodes : sequence of int
        One for each stream. The PMUs are shared out among them.
    rate : int
        Frames a second.
    form : str
        One of `FORMATS`.
    offset_hz : float
        From nominal frequency.
    swing : float
        The share by which the load rises and falls.
    faults : sequence of Fault
    seed : int

    Attributes
    ----------
    configurations : list of Configuration
    """

    def __init__(
        self,
        net: Net,
        idcodes: Sequence[int] = (1,),
        *,
        rate: int = 30,
        form: str = "float-polar",
        offset_hz: float = 0.0,
        swing: float = 0.02,
        faults: Sequence[Fault] = (),
        seed: int = 0,
    ) -> None:
        self._offset_hz, self._random = offset_hz, np.random.default_rng(seed)
        self._nominal_hz = 60 if net.f_hz == 60 else 50
        self._std = net.measurement["std_dev"].to_numpy(float)
        self._pair(channels := ChannelMap(net))
        self._is_scada = ~np.isin(np.arange(channels.size), channels.rows)
        levels = 1 + swing * np.linspace(-1, 1, 3)
        series = simulate_series(copy.copy(net), levels, scan_every=1, noise=False)
        self._readings = series.frames.to_numpy()
        self._exact = self._phasors(
            self._readings[:, self._magnitude], self._readings[:, self._angle]
        )
        self._truth = self._phasors(series.vm_pu.to_numpy(), series.va_degree.to_numpy())

        stations = self._stations(FORMATS[form])
        if len(idcodes) > len(stations):
            raise EstimationError(f"{len(stations)} PMUs cannot fill {len(idcodes)} streams.")
        shares = np.array_split(np.arange(len(stations)), len(idcodes))
        self.configurations = [
            Configuration(idcode, tuple(stations[number] for number in share), rate)
            for idcode, share in zip(idcodes, shares, strict=True)
        ]
        self._layouts = [DataLayout(configuration) for configuration in self.configurations]
        self._stream = np.repeat(np.arange(len(shares)), [len(share) for share in shares])
        self._faults = [(fault, self._struck(fault)) for fault in faults]

    def _pair(self, channels: ChannelMap) -> None:
        """List the phasors by station, with their two rows."""
        rows = pd.DataFrame({"name": channels.names, "is_angle": channels.is_angle})
        rows = rows.drop_duplicates().reset_index()
        pairs = rows.pivot(index="name", columns="is_angle", values="index")
        pairs = pairs.reindex(index=rows["name"].unique(), columns=[False, True])
        for name in pairs.index[pairs.isna().any(axis=1) | ~pairs.index.str.contains("./.")][:1]:
            raise EstimationError(
                f'The channel {name!r} cannot be played: it must be "STATION/CHANNEL", and stand '
                "in a magnitude row and an angle row."
            )
        station, self._station_names = pd.factorize(pairs.index.str.split("/", n=1).str[0])
        order = np.argsort(station, kind="stable")
        magnitude, angle = pairs.to_numpy(np.int64)[order].T
        self._names, self._station = pairs.index[order], station[order]
        self._magnitude, self._angle = channels.rows[magnitude], channels.rows[angle]
        self._unit, self._is_current = channels.unit[magnitude], channels.is_current[magnitude]

    @staticmethod
    def _phasors(magnitude: Floats, degrees: Floats) -> Complexes:
        return np.asarray(magnitude * np.exp(1j * np.radians(degrees)), dtype=complex)

    def _stations(self, form: int) -> list[Station]:
        largest = np.fmax.reduce(abs(self._exact), initial=0.0) + 10 * self._std[self._magnitude]
        steps = np.ceil(_HEADROOM * largest / abs(self._unit) / 0x7FFF / PHUNIT)
        members: list[list[Channel]] = [[] for _ in self._station_names]
        for number, name in enumerate(self._names):
            is_current, scale = bool(self._is_current[number]), float(steps[number] * PHUNIT)
            members[self._station[number]].append(
                Channel(name.partition("/")[2], is_current, scale)
            )
        return [
            Station(name, number + 1, tuple(members[number]), form, self._nominal_hz)
            for number, name in enumerate(self._station_names)
        ]

    def _struck(self, fault: Fault) -> np.ndarray:
        check_choice("fault", fault.kind, FAULTS)
        struck = (self._names == fault.place) | (self._station_names == fault.place)[self._station]
        if not struck.any():
            hint = suggestion(fault.place, [*self._station_names[:10], *self._names[:2]])
            raise EstimationError(f"There is no PMU or channel {fault.place!r} for a fault. {hint}")
        return struck

    def _mix(self, table: np.ndarray, stamp: int) -> np.ndarray:
        """Interpolate between the three power flows, with a parabola."""
        x = math.sin(2 * math.pi * (stamp % _SWING / _SWING))
        return np.array([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2]) @ table

    def _turn(self, stamp: int) -> complex:
        return complex(np.exp(2j * np.pi * (self._offset_hz * (stamp % 10**11) / MICRO)))

    def voltages(self, stamp: int) -> Complexes:
        """Return the true bus voltages in pu."""
        return self._mix(self._truth, stamp) * self._turn(stamp)

    def scan(self, stamp: int) -> Floats:
        """Return noisy readings of the rows without a channel; the others are NaN."""
        noise = self._std * self._random.standard_normal(len(self._std))
        return np.where(self._is_scada, self._mix(self._readings, stamp) + noise, np.nan)

    def frames(self, stamp: int, seconds: float) -> list[bytes]:
        """Return each stream's data frame, `seconds` into the run. A dropped one is empty."""
        exact = self._mix(self._exact, stamp) * self._turn(stamp)
        along, across = self._random.standard_normal((2, len(exact)))
        magnitude = abs(exact) + along * self._std[self._magnitude]
        degrees = np.angle(exact, deg=True) + across * self._std[self._angle]
        phasors = self._phasors(magnitude, degrees) / self._unit
        stat = np.zeros(len(self._station_names), dtype=np.uint16)
        jump = np.exp(2j * np.pi * self._nominal_hz * _CLOCK_JUMP)
        factors = {"zero": 0, "sign": -1, "gross": _GROSS, "clock": jump, "absent": np.nan}
        troubles: set[tuple[str, int]] = set()
        for fault, struck in self._faults:
            if fault.start <= seconds < fault.start + fault.duration:
                station = self._station[struck][0]
                phasors[struck] *= factors.get(fault.kind, 1)
                stat[station] |= SYNC_LOST * (fault.kind == "unsynchronised")
                stat[station] |= ABSENT * bool(np.isnan(phasors[self._station == station]).all())
                troubles.add((fault.kind, self._stream[station]))
        frames = []
        for number, layout in enumerate(self._layouts):
            own = self._stream == number
            time = stamp + _WILD_JUMP * (("wild", number) in troubles)
            frame = layout.encode(time, phasors[own[self._station]], stat[own], self._offset_hz)
            if ("corrupt", number) in troubles:
                frame = frame[:-1] + bytes([frame[-1] ^ 1])
            frames.append(b"" if ("drop", number) in troubles else frame)
        return frames

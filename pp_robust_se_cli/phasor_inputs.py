"""The method for streams of phasors, which is the same live and in a replay."""

from __future__ import annotations

import copy
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pandas as pd

import pp_robust_se as rse
from pp_robust_se.errors import listing
from pp_robust_se.live.channels import ChannelMap
from pp_robust_se_cli.inputs import given, make_estimator

_CHUNK_CELLS = 1_000_000
# At 60 frames a second, the method's own rate of false alarms would give one every other second.
_DIRECT_OPTIONS = {"reject_bad_data": True, "false_alarm_rate": 1e-4, "unobservable": "skip"}


def phasor_estimator(net: Any, args: Namespace, has_scans: bool) -> rse.Estimator:
    """Prepare `hybrid_wlav` if there are scans, and otherwise `direct_phasor`."""
    pmus = copy.copy(net)
    pmus["measurement"] = net.measurement.iloc[ChannelMap(net).rows].assign(value=1.0)
    if len(rows := pmus.measurement.index[pmus.measurement["std_dev"].isna()]):
        where = f"{listing('row', rows)} of net.measurement"
        raise rse.MeasurementError(f"A row with a channel needs a std_dev: see {where}.", rows)
    options = given(args, "zero_injection", "unobservable") | dict(args.option)
    if (args.algorithm or ("hybrid_wlav" if has_scans else "direct_phasor")) != "direct_phasor":
        return make_estimator(net, args, "hybrid_wlav")
    if options.get("unobservable") != "skip":
        seen = rse.observability(pmus, zero_injection=options.get("zero_injection"))
        if not seen:
            raise rse.UnobservableError(
                f"The PMUs alone do not see {listing('bus', seen.unobservable_buses)}. Add SCADA "
                "with live --scans FILE, or estimate the rest with --unobservable skip.",
                seen.unobservable_buses,
            )
    args.option = list((_DIRECT_OPTIONS | options).items())
    return make_estimator(net, args, "direct_phasor")


def replay(net: Any, args: Namespace) -> tuple[Any, rse.Estimator]:
    """Return the chunks of a recording, as `read_frames` does, and their estimator."""
    if given(args, "every", "hold", "timezone", "dayfirst", "time_format"):
        raise rse.EstimationError(
            f"{args.series} is a recording, whose frames bear their own time. --every, --hold, "
            "--timezone, --dayfirst and --time-format are for tables."
        )
    frames = rse.read_phasors(args.series, net)
    has_scans = not frames.columns.isin(net.measurement.index[ChannelMap(net).rows]).all()
    return _Chunks(frames, len(net.measurement)), phasor_estimator(net, args, has_scans)


class _Chunks:
    def __init__(self, frames: pd.DataFrame, rows: int) -> None:
        self._frames, self.index, self._size = frames, frames.index, 1 + _CHUNK_CELLS // rows

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for start in range(0, len(self.index), self._size):
            yield self._frames.iloc[start : start + self._size]

"""Readings built phase by phase through instrument transformers."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.instruments import PHASE, RATIO, Instruments, plain_key
from pp_robust_se.metering.meter_model import MeterModel, check_meter_model
from pp_robust_se.metering.meters import Meters, P, Q
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers
from pp_robust_se.simulate.exact import exact_readings

_PHASES = "ABC"
_FORM = "(kind, place, error) or (kind, place, error, phases), as in ('vt', 12, 0.2, 'A')"


def read_through(
    net: Net,
    network: Network,
    voltage: Complexes,
    table: pd.DataFrame,
    meters: MeterModel,
    faults: Iterable[tuple[Any, ...]] | None,
    noise: bool,
    random: np.random.Generator,
) -> Integers:
    """Replace the exact values in `table` with readings, and its own noise with the total.

    A fault is ``(kind, place, error)`` or ``(kind, place, error, phases)``. The kind is "vt" or
    "ct" with a relative error, or "angle" with degrees; the phases are "A" unless given.

    Returns the positions of the rows that the faults touch.
    """
    check_meter_model(meters)
    stand_in = copy.copy(net)
    stand_in["measurement"] = table
    rows = Meters(stand_in, network, positions_only=True)
    instruments = Instruments(stand_in, network, rows)
    row, instrument = instruments.row, instruments.instrument
    std = instruments.phase_std(meters, net)
    planted = _planted(instruments, faults)
    error = planted + (std[:, :, None] * random.standard_normal(planted.shape) if noise else 0.0)

    exact, own = table["value"].to_numpy(float), table["std_dev"].to_numpy(float)
    swapped = table["measurement_type"].replace({"p": "q", "q": "p"})
    partner = exact_readings(net, network, voltage, table.assign(measurement_type=swapped))
    is_p, is_q = rows.quantity == P, rows.quantity == Q
    gain, turn = np.ones((len(table), 3)), np.zeros((len(table), 3))
    np.multiply.at(gain, row, 1 + error[instrument, RATIO])
    np.add.at(turn, row, error[instrument, PHASE] * (is_p | is_q)[row, None])
    across = (is_q.astype(float) - is_p) * partner
    value = (gain * (exact[:, None] * np.cos(turn) + across[:, None] * np.sin(turn))).mean(axis=1)

    spread = instruments.signatures(exact[row], partner[row]) * std[instrument]
    explained = np.bincount(row, np.nan_to_num(spread**2).sum(axis=1), len(table)) / 3
    table["value"] = value + (own * random.standard_normal(len(table)) if noise else 0.0)
    table["std_dev"] = np.sqrt(own**2 + explained)
    faulty = abs(planted).max(axis=2)[instrument] > 0
    return np.unique(row[faulty[:, RATIO] | (faulty[:, PHASE] & (is_p | is_q)[row])])


def _planted(instruments: Instruments, faults: Iterable[tuple[Any, ...]] | None) -> Floats:
    """Return the faults as an array of shape (instruments, 2, phases)."""
    planted = np.zeros((len(instruments), 2, len(_PHASES)))
    if faults is None:
        return planted
    if not isinstance(faults, Iterable):
        raise EstimationError(f"faults must be a list of {_FORM}, but is {faults!r}.")
    lookup = {kind: instruments.lookup(kind) for kind in ("vt", "ct")}
    for fault in faults:
        if not isinstance(fault, tuple | list) or len(fault) not in (3, 4):
            raise EstimationError(f"Each fault must be {_FORM}, but one is {fault!r}.")
        kind, place, size, phases = (*fault, "A")[:4]
        check_choice("kind of fault", kind, ("vt", "ct", "angle"))
        known = isinstance(phases, str) and phases and set(phases) <= set(_PHASES)
        if not (known and isinstance(size, Real) and math.isfinite(size)):
            raise EstimationError(f"Each fault must be {_FORM}, but one is {fault!r}.")
        key = plain_key(tuple(place) if isinstance(place, list) else place)
        if kind != "vt" and not isinstance(key, tuple):
            key = ("bus", key)
        found = lookup["vt" if kind == "vt" else "ct"].get(key)
        if found is None:
            raise EstimationError(
                f"No meter is fed by the transformer in the fault {fault!r}. The place of a VT is "
                "a bus, and that of a CT a terminal such as ('line', 3, 'from') or ('bus', 12)."
            )
        error, amount = (PHASE, math.radians(size)) if kind == "angle" else (RATIO, float(size))
        planted[found[0], error, [_PHASES.index(phase) for phase in phases]] += amount
    return planted

"""Grids metered as utilities meter them, and the faults that their meters have."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import SIDES, Network
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.simulate.rows import meter_rows

_FEEDERS_BELOW_KV = 60.0
_INJECTING = ("load", "sgen", "gen", "ext_grid", "storage", "ward", "xward", "motor")
_METER, _FORECAST, _V_STD_PU, _FLOOR_MW = 0.01, 0.3, 0.003, 0.5
_DROWNING = 0.05  # of the usual flow at a voltage level
_SHOWS = 8.0  # standard deviations: on a smaller reading, most faults would change nothing
_FAULTS = ("sign", "scale", "zero", "swapped", "implausible", "station", "stale")


def field_rows(net: Net, network: Network, random: np.random.Generator) -> list[pd.DataFrame]:
    """Place the meters. Each power row's `std_dev` is still a share of its value."""
    buses = network.bus_labels[network.bus_node >= 0].to_numpy()
    used = np.concatenate([net[name]["bus"][net[name]["in_service"]] for name in _INJECTING])
    stations = np.append(net.trafo["lv_bus"], net.ext_grid["bus"])
    injects, is_station, luck = (
        np.isin(buses, used),
        np.isin(buses, stations),
        random.random(len(buses)),
    )
    feeder = _has_feeders(net)
    metered = injects & (is_station | (luck < (0.2 if feeder else 0.7)))
    with_voltage = metered | is_station if feeder else random.random(len(buses)) < 0.7
    parts = [
        meter_rows(["v"], "bus", buses[with_voltage], None, _V_STD_PU),
        meter_rows(["p", "q"], "bus", buses[metered], None, _METER),
    ]
    for name, sides in SIDES.items():
        count = len(net[name])
        first = random.integers(len(sides), size=count)
        for number, side in enumerate(sides):
            here = (first == number) | (random.random(count) < 0.3)
            here = net[name][f"{side}_bus"].isin(stations).to_numpy() if feeder else here
            here = here & network.active[network.terminals(name, np.arange(count), number) // 2]
            parts.append(meter_rows(["p", "q"], name, net[name].index[here], side, _METER))
    guesses = meter_rows(["p", "q"], "bus", buses[injects & ~metered & feeder], None, _FORECAST)
    return [*parts, guesses.assign(name="forecast_" + guesses["name"])]


def field_std_dev(net: Net, table: pd.DataFrame, n_rows: int) -> Floats:
    """Return every std_dev, once the first `n_rows`, which `field_rows` made, have values."""
    size, std_dev = table["value"].abs().to_numpy(), table["std_dev"].to_numpy()
    power = table["measurement_type"].isin(["p", "q"]).to_numpy() & (np.arange(len(size)) < n_rows)
    flowing = size[power & (size > 1e-9)]
    floor = _METER * np.median(flowing) if _has_feeders(net) and len(flowing) else _FLOOR_MW
    # A transmission grid's floor would drown the flows of the lower levels that its net includes.
    kv = net.bus["vn_kv"].loc[_buses(net, table)].to_numpy()
    usual = pd.Series(size).where(power & (size > 1e-9)).groupby(kv).transform("median")
    lower = np.fmin(floor, _DROWNING * usual.to_numpy())
    floors = np.where((kv < _FEEDERS_BELOW_KV) & (not _has_feeders(net)), lower, floor)
    return np.where(power, std_dev * size + floors, std_dev)


def _has_feeders(net: Net) -> bool:
    return bool(net.bus["vn_kv"].median() < _FEEDERS_BELOW_KV)


def plant(
    net: Net, table: pd.DataFrame, faults: Mapping[str, float], random: np.random.Generator
) -> Integers:
    """Give some meters faults, note their kinds in a column `planted`, and return their rows."""
    if not isinstance(faults, Mapping):
        raise EstimationError(f'meter_faults must be a dict such as {{"sign": 2}}, not {faults!r}.')
    value, planted = table["value"].to_numpy(copy=True), np.full(len(table), "", dtype=object)
    kind, real = table["measurement_type"], ~table["name"].str.startswith("forecast_").to_numpy()
    shows = real & kind.isin(["v", "p", "q", "i"]).to_numpy()
    shows &= abs(value) > _SHOWS * table["std_dev"].to_numpy()
    is_power, bus, mate = kind.isin(["p", "q"]).to_numpy(), _buses(net, table), _q_rows(table)
    for fault in faults:
        check_choice("kind in meter_faults", fault, _FAULTS)

    def draw(among: Integers, fault: str) -> Integers:
        amount = faults[fault]
        count = max(round(amount * real.sum()), 1) if 0 < amount < 1 else amount
        if count != int(count) or not 0 <= count <= len(among):
            raise EstimationError(
                f"meter_faults[{fault!r}] must be a share below 1, or a count up to {len(among)}: "
                f"on no more would it show. It is {amount!r}."
            )
        return random.choice(among, int(count), replace=False)

    for fault in sorted(faults, key=_FAULTS.index, reverse=True):  # whole stations first
        free: Mask = real & (planted == "")
        if fault in ("station", "stale"):
            labels, sizes = np.unique(bus[free], return_counts=True)
            chosen = draw(labels[sizes >= min(5, sizes.max(initial=0))], fault)
            rows = np.flatnonzero(free & np.isin(bus, chosen))
            value[rows] *= 0.0 if fault == "station" else np.where(is_power[rows], 0.85, 1.0)
        elif fault in ("zero", "implausible"):
            rows = draw(np.flatnonzero(shows & free), fault)
            value[rows] = 0.0 if fault == "zero" else random.choice([-9999, 32767], len(rows))
        else:  # these strike a transducer, and so its P and its Q
            p = draw(np.flatnonzero(shows & free & (mate >= 0) & free[mate]), fault)
            rows = np.append(p, mate[p])
            if fault == "swapped":
                value[rows] = value[np.append(mate[p], p)]
            else:
                value[rows] *= (
                    -1.0 if fault == "sign" else np.tile(random.choice([10, 1e3], len(p)), 2)
                )
        planted[rows] = "station" if fault == "stale" else fault
    table["value"], table["planted"] = value, planted
    return np.flatnonzero(planted != "")


def _buses(net: Net, table: pd.DataFrame) -> Integers:
    bus = table["element"].to_numpy(np.int64, copy=True)
    for (name, side), rows in table.groupby(["element_type", "side"]):
        bus[rows.index] = net[name].loc[rows["element"], f"{side}_bus"]
    return bus


def _q_rows(table: pd.DataFrame) -> Integers:
    """Return the Q row of each P row, and -1 for the others."""
    place = table.filter(["element_type", "element", "side", "phase"]).astype(str)
    code = place.groupby(list(place.columns)).ngroup().to_numpy()
    q_row = np.full(len(table), -1)
    q_row[code[table["measurement_type"] == "q"]] = np.flatnonzero(table["measurement_type"] == "q")
    return np.where(table["measurement_type"] == "p", q_row[code], -1)

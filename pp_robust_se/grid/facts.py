"""Compensators and converters: SVC, SSC, TCSC and VSC."""

from __future__ import annotations

import numpy as np

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net, PiModels, bus_positions
from pp_robust_se.numerics.kernel import Floats, Integers

# pandapower has renamed its tables of converters, so a net holds only some of these.
CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
SHUNT_DEVICES = ("svc", "ssc", *CONVERTERS)


def grid_forming_buses(net: Net) -> Integers:
    """Find the buses at which a converter is the slack of the AC side, as positions."""
    found = [np.zeros(0, dtype=np.int64)]
    for table in CONVERTERS:
        rows = net.get(table)
        if rows is not None and len(rows) and "control_mode_ac" in rows:
            forming = rows["in_service"].to_numpy(bool) & (rows["control_mode_ac"] == "slack")
            found.append(bus_positions(net, table, "bus", forming.to_numpy(bool)))
    return np.concatenate(found)


def with_series_compensators(models: PiModels, net: Net, kv: Floats) -> PiModels:
    """Append each TCSC as a branch, with the reactance of its firing angle."""
    rows = net.tcsc
    if not len(rows):
        return models
    ends = np.column_stack([bus_positions(net, "tcsc", f"{end}_bus") for end in ("from", "to")])
    firing = np.radians(rows["thyristor_firing_angle_degree"].to_numpy(float))
    conducting = (2 * (np.pi - firing) + np.sin(2 * firing)) / np.pi
    with np.errstate(all="ignore"):
        siemens = conducting / rows["x_l_ohm"].to_numpy(float)
        siemens += 1 / rows["x_cvar_ohm"].to_numpy(float)
    in_service, broken = rows["in_service"].to_numpy(bool), ~np.isfinite(siemens) | (siemens == 0)
    if (broken & in_service).any():
        where = listing("row", rows.index[broken & in_service])
        raise EstimationError(
            f"The reactances or firing angle are impossible in {where} of net.tcsc."
        )
    series = -1j * np.where(broken, 1.0, siemens) * kv[ends[:, 0]] ** 2
    first = len(models.ends)
    return PiModels(
        np.vstack([models.ends, ends]),
        np.vstack([models.series, np.column_stack([series, series])]),
        np.vstack([models.shunt, np.zeros((len(rows), 2))]),
        np.append(models.tap, np.ones(len(rows))),
        np.append(models.in_service, in_service),
        models.rows | {"tcsc": slice(first, first + len(rows))},
        models.labels | {"tcsc": rows.index.to_numpy()},
    )

"""A measurement table with chosen coverage, noise and gross errors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice, check_number
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import SIDES, Network
from pp_robust_se.numerics.kernel import Integers
from pp_robust_se.simulate.exact import exact_readings, solved_voltages
from pp_robust_se.simulate.field import field_rows, field_std_dev, plant
from pp_robust_se.simulate.phases import (
    PhaseFlows,
    customer_phases,
    on_each_phase,
    smart_meter_rows,
)
from pp_robust_se.simulate.rows import PmuStd, meter_rows, pmu_rows
from pp_robust_se.simulate.substation import substation_rows
from pp_robust_se.simulate.wrong_model import reality


def simulate_measurements(
    net: Net,
    *,
    plan: str = "shares",
    voltages: float = 1.0,
    injections: float = 1.0,
    flows: float = 1.0,
    currents: float = 0.0,
    ends: str = "both",
    model: str = "ac",
    smart_meters: float = 0.0,
    v_std_pu: float = 0.004,
    power_std_mw: float = 1.0,
    i_std_ka: float = 0.002,
    pmus: Iterable[Any] = (),
    pmu_ends: Iterable[tuple[str, Any, str]] = (),
    pmu_v_std_pu: float = 0.001,
    pmu_i_std_ka: float = 0.001,
    pmu_angle_std_degree: float = 0.02,
    meters: Any = None,
    faults: Any = None,
    noise: bool = True,
    gross_errors: float = 0,
    gross_sigma: tuple[float, float] = (4.0, 40.0),
    meter_faults: Mapping[str, float] | None = None,
    model_errors: Mapping[str, float] | None = None,
    seed: int | np.random.Generator | None = None,
) -> pd.Index:
    """Replace ``net.measurement`` with readings of the net's power flow.

    The power flow is run unless the net holds current results. By default the net is fully
    metered: |V|, P and Q at every bus, and P and Q at every end of every line and transformer.

    Parameters
    ----------
    net : pandapowerNet
    plan : {"shares", "field", "substation"}
        "field" meters the grid thinly, as utilities do, each power to 1 % of its value. It takes
        the place of the shares, of `ends`, and of the standard deviations of |V|, P and Q.
        "substation" reads such powers only on the transformers and feeders at the slacks, and |V|
        at their busbars; estimate with ``forecasts=True``.
    voltages, injections, flows, currents : float
        The share, from 0 to 1, of the buses with a |V| meter, of the buses with P and Q meters, of
        the branches with P and Q meters, and of the branches with an ammeter. The places are drawn
        at random, so a thin plan may be unobservable.
    ends : {"both", "one"}
        Where a branch is metered. "one" is the from or hv end (mv and lv on a trafo3w).
    model : {"ac", "3ph"}
        With "3ph", the power flow is ``pp.runpp_3ph``, and each meter has a row for each phase.
    smart_meters : float
        With "3ph", the share of the customers' buses at which a further meter reads |V|, P and Q,
        on only those phases that the loads and generators there are on.
    v_std_pu, power_std_mw, i_std_ka : float
        Standard deviations. The second is in MW for P and in Mvar for Q.
    pmus : iterable
        Buses with a PMU that reads their voltage phasor and the current phasors of all their lines
        and transformers. PMU rows come last, and are named in a `device` column.
    pmu_ends : iterable of (table, element, side)
        Branch ends with a PMU that reads one voltage and one current, as in ``("line", 3, "to")``.
    pmu_v_std_pu, pmu_i_std_ka, pmu_angle_std_degree : float
        The PMUs' standard deviations.
    meters : MeterModel, optional
        Build the readings phase by phase through instrument transformers. The standard deviations
        above are then the meters' own noise, and ``std_dev`` holds each row's total.
    faults : optional
        Faults in chosen instrument transformers; see docs/dwls.md.
    noise : bool
        False gives exact readings.
    gross_errors : int or float
        How many rows to spoil: a count, or a share if below 1.
    gross_sigma : (float, float)
        A spoiled row is off by this many standard deviations, uniformly, with either sign.
    meter_faults : dict, optional
        How many meters, or what share, get each of the faults "sign", "scale", "zero", "swapped"
        and "implausible", and how many stations are dead ("station") or "stale". A new column
        ``planted`` holds each row's kind.
    model_errors : dict, optional
        Read a grid that differs from the net, which stays as it is. Give counts of the kinds
        "open", "closed", "coupler", "outage", "tap", "shunt" and "reactance", or true values as in
        ``{"trafo.2.tap_pos": 3}``. ``net.planted_model`` lists them, and ``res_*`` hold the truth.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.Index
        The labels of the spoiled rows.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> spoiled = rse.simulate_measurements(net, ends="one", gross_errors=2, seed=0)
    >>> len(net.measurement), len(spoiled)
    (45, 2)
    """
    check_choice("plan", plan, ("shares", "field", "substation"))
    check_choice("ends", ends, ("both", "one"))
    shares = {"voltages": voltages, "injections": injections, "flows": flows, "currents": currents}
    check_choice("model", model, ("ac", "3ph"))
    if model == "ac" and smart_meters:
        raise EstimationError('Smart meters read single phases: pass model="3ph".')
    if model == "3ph" and meters is not None:
        raise EstimationError('A meter model is for three-phase meters, so it needs model="ac".')
    for name, share in (shares | {"smart_meters": smart_meters}).items():
        if not 0 <= share <= 1:
            raise EstimationError(f"{name} must be a share from 0 to 1, but is {share!r}.")
    pmu_std = PmuStd(pmu_v_std_pu, pmu_i_std_ka, pmu_angle_std_degree)
    for std in (v_std_pu, power_std_mw, i_std_ka, *pmu_std):
        check_number("A standard deviation", std)
    if faults is not None and meters is None:
        raise EstimationError("faults needs instrument transformers: pass meters=MeterModel(...).")
    random, given = np.random.default_rng(seed), net
    if model_errors and model == "3ph":
        raise EstimationError('model_errors needs model="ac".')
    real = reality(net, model_errors, random) if model_errors else None
    network = Network(real.widest if real else net)
    buses = network.bus_labels[network.bus_node >= 0].to_numpy()
    parts = [
        meter_rows(["v"], "bus", _sample(buses, voltages, random), None, v_std_pu),
        meter_rows(["p", "q"], "bus", _sample(buses, injections, random), None, power_std_mw),
    ]
    for types, share, std in ((["p", "q"], flows, power_std_mw), (["i"], currents, i_std_ka)):
        for name, sides in SIDES.items():
            chosen = _sample(np.arange(len(net[name])), share, random)
            for number, side in enumerate(sides):
                if ends == "both" or (number > 0) == (name == "trafo3w"):
                    live = chosen[network.active[network.terminals(name, chosen, number) // 2]]
                    parts.append(meter_rows(types, name, net[name].index[live], side, std))
    if plan != "shares" and model == "3ph":
        raise EstimationError(f'plan="{plan}" is balanced, so it needs model="ac".')
    if plan == "field":
        parts = field_rows(net, network, random)
    elif plan == "substation":
        parts = substation_rows(net, network, v_std_pu)
    n_planned = sum(map(len, parts))
    parts += pmu_rows(net, network, pmus, pmu_ends, pmu_std)
    table = pd.concat([parts[0], *(part for part in parts[1:] if len(part))], ignore_index=True)

    if real:
        net, network = real.net, Network(real.net)
    if model == "3ph":
        places = customer_phases(net, network)
        places = places[
            np.isin(places[:, 0], _sample(np.unique(places[:, 0]), smart_meters, random))
        ]
        parts = [on_each_phase(table), smart_meter_rows(net, places, v_std_pu, power_std_mw)]
        table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        table["value"] = PhaseFlows(net, network, table).readings(net)[0]
    else:
        voltage = solved_voltages(net, network)
        table["value"] = exact_readings(net, network, voltage, table)
        if real:  # the meters of a part that has gone dead still report
            table["value"] = table["value"].fillna(0.0)
    if plan != "shares":
        table["std_dev"] = field_std_dev(net, table, n_planned)
    faulty = np.zeros(0, dtype=np.int64)
    if meters is not None:
        from pp_robust_se.simulate.instruments import read_through

        faulty = read_through(net, network, voltage, table, meters, faults, noise, random)
    elif noise:
        table["value"] += table["std_dev"] * random.standard_normal(len(table))
    if meter_faults is not None:
        faulty = np.union1d(faulty, plant(net, table, meter_faults, random))
    value, std_dev = table["value"].to_numpy(copy=True), table["std_dev"].to_numpy()
    spoiled = _spoiled(len(table), gross_errors, random)
    size = random.uniform(*gross_sigma, len(spoiled)) * random.choice([-1, 1], len(spoiled))
    value[spoiled] += size * std_dev[spoiled]
    table["value"] = value
    if meter_faults is not None:
        table.loc[spoiled, "planted"] = "gross"
    given["measurement"] = table
    given.pop("planted_model", None)
    if real:
        real.record(given)
    return table.index[np.union1d(spoiled, faulty)]


def _sample(items: Integers, share: float, random: np.random.Generator) -> Integers:
    if share == 1:
        return items
    return items[np.sort(random.permutation(len(items))[: int(np.ceil(share * len(items)))])]


def _spoiled(n_rows: int, amount: float, random: np.random.Generator) -> Integers:
    count = round(amount * n_rows) if 0 < amount < 1 else amount
    if count != int(count) or not 0 <= count <= n_rows:
        raise EstimationError(
            f"gross_errors must be a share below 1 or a count up to {n_rows}, but is {amount!r}."
        )
    return np.sort(random.choice(n_rows, int(count), replace=False))

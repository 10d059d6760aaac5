"""Readings at two rates along a load trajectory: PMUs in every frame, SCADA in the scans."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_robust_se.errors import EstimationError, check_choice, check_number, listing
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.phases.column import names_single_phases
from pp_robust_se.metering.phasors import pair_phasors
from pp_robust_se.numerics.kernel import Complexes, Floats, wrap
from pp_robust_se.simulate.exact import exact_readings, solved_voltages
from pp_robust_se.simulate.phases import PhaseFlows


class SimulatedSeries(NamedTuple):
    """A series of readings and the states behind it, each with one row per instant.

    Attributes
    ----------
    frames : pandas.DataFrame
        The columns are the labels of ``net.measurement``; NaN means "not received".
    vm_pu, va_degree : pandas.DataFrame
        The true voltages. The columns are the labels of ``net.bus``.
    """

    frames: pd.DataFrame
    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame


def simulate_series(
    net: Net,
    load_scaling: ArrayLike | pd.Series | pd.DataFrame,
    *,
    scan_every: int = 30,
    balance: str = "generators",
    frame_rate_hz: float = 30.0,
    frequency_offset_hz: float = 0.0,
    model: str | None = None,
    noise: bool = True,
    seed: int | np.random.Generator | None = None,
) -> SimulatedSeries:
    """Read the meters of ``net.measurement`` in a series of power flows. The net is not changed.

    Parameters
    ----------
    net : pandapowerNet
        Its measurement table gives the places and standard deviations; the values are not used.
    load_scaling : array, Series or DataFrame
        For each instant, a factor on the P and Q of all loads. A DataFrame has a column for each
        label of ``net.load`` that changes. The index of a Series or DataFrame is kept; otherwise
        the instants are numbered. Each distinct set of factors costs one power flow.
    scan_every : int
        SCADA rows are read in every so many frames, from the first on. Angles and the magnitudes
        that form phasors with them are read in all.
    balance : {"generators", "slack"}
        Who covers the change: every gen and sgen, scaled like the total load, or the slack alone.
    frame_rate_hz, frequency_offset_hz : float
        Off nominal frequency, all angles turn by 360 degrees times offset over rate in each frame.
    model : {"ac", "3ph"}, optional
        By default "3ph" if the column ``phase`` names single phases. Then asymmetric loads are
        scaled too, a DataFrame's columns are their labels if the net has any, and the voltages
        have a column for each bus and phase.
    noise : bool
        False gives exact readings.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    SimulatedSeries
        ``frames``, ``vm_pu`` and ``va_degree``.

    Raises
    ------
    EstimationError
        If a power flow does not converge; the message names the instant.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> day = rse.simulate_series(net, [0.8, 1.0, 1.1], scan_every=1, seed=0)
    >>> day.frames.shape, day.vm_pu.shape
    ((3, 63), (3, 9))
    """
    check_choice("balance", balance, ("generators", "slack"))
    check_number("scan_every", scan_every)
    check_number("frame_rate_hz", frame_rate_hz)
    check_number("frequency_offset_hz", frequency_offset_hz, above=-np.inf)
    if scan_every != int(scan_every):
        raise EstimationError(f"scan_every must be a whole number, but is {scan_every!r}.")
    model = model or ("3ph" if names_single_phases(net.measurement) else "ac")
    check_choice("model", model, ("ac", "3ph"))
    loads = "asymmetric_load" if model == "3ph" and len(net.asymmetric_load) else "load"
    instants, factors = _factors(net, loads, load_scaling)
    layout = Layout(net)
    phases = PhaseFlows(net, layout.network, net.measurement) if model == "3ph" else None
    buses = net.bus.index if phases is None else phases.network.bus_labels
    meters = layout.meters
    values, vm, va = _power_flows(
        copy.deepcopy(net), layout, phases, instants, {loads: factors}, balance
    )

    number = np.arange(len(instants))
    turn = 360 * frequency_offset_hz / frame_rate_hz * number[:, None]
    if noise:
        values += meters.std_dev * np.random.default_rng(seed).standard_normal(values.shape)
    values[:, meters.is_angle] = _wrapped(values[:, meters.is_angle] + turn)
    scada = ~meters.is_angle
    if phases is None:
        scada[pair_phasors(net, layout).magnitude] = False
    else:
        site = layout.rows.slot >> 1
        scada &= ~np.isin(site, site[meters.is_angle])
    values[np.ix_(number % scan_every > 0, scada)] = np.nan
    return SimulatedSeries(
        pd.DataFrame(values, instants, meters.labels),
        pd.DataFrame(vm, instants, buses.copy()),
        pd.DataFrame(_wrapped(va + turn), instants, buses.copy()),
    )


def _wrapped(degrees: Floats) -> Floats:
    return np.degrees(wrap(np.radians(degrees)))


def _factors(
    net: Net, loads: str, scaling: ArrayLike | pd.Series | pd.DataFrame
) -> tuple[pd.Index, Floats]:
    """Return the instants, and the factors as (instants, loads) or (instants, 1)."""
    by_load = isinstance(scaling, pd.DataFrame)
    try:
        factors = np.asarray(scaling, dtype=float)
    except (TypeError, ValueError) as error:
        raise EstimationError(f"load_scaling must hold numbers: {error}") from None
    if factors.ndim != 1 + by_load or not len(factors):
        raise EstimationError(
            "load_scaling must hold one factor for each instant, or be a DataFrame with a column "
            f"for each load that changes, but has the shape {factors.shape}."
        )
    labelled = pd.DataFrame(scaling if isinstance(scaling, pd.Series | pd.DataFrame) else factors)
    factors = factors.reshape(len(labelled), -1)
    if not np.isfinite(factors).all():
        where = listing("instant", labelled.index[~np.isfinite(factors).all(axis=1)])
        raise EstimationError(f"load_scaling must be finite, but is not at {where}.")
    if not by_load:
        return labelled.index, factors
    position = net[loads].index.get_indexer(labelled.columns)
    if (position < 0).any():
        where = listing("load", labelled.columns[position < 0])
        raise EstimationError(f"load_scaling names {where}, not found in net.{loads}.")
    if not labelled.columns.is_unique:
        where = listing("load", labelled.columns[labelled.columns.duplicated()])
        raise EstimationError(f"load_scaling names {where} more than once.")
    every = np.ones((len(factors), len(net[loads])))
    every[:, position] = factors
    return labelled.index, every


def _power_flows(
    net: Net,
    layout: Layout,
    phases: PhaseFlows | None,
    instants: pd.Index,
    factors: dict[str, Floats],
    balance: str,
) -> tuple[Floats, Floats, Floats]:
    """Return the exact readings, magnitudes and angles of each instant. This changes `net`.

    `factors` are those of one table of loads. A single column of them serves the other table too.
    """
    network, (given,) = layout.network, factors.values()
    loads = ("load",) if phases is None else ("load", "asymmetric_load")
    sources = ("gen", "sgen") if phases is None else ("gen", "sgen", "asymmetric_sgen")
    common = given if given.shape[1] == 1 else np.ones((len(given), 1))
    base = {table: net[table]["scaling"].to_numpy(float) for table in (*loads, *sources)}

    def demand() -> float:
        total = 0.0
        for rows in (net[table] for table in loads):
            live = network.bus_node[network.bus_labels.get_indexer(rows["bus"])] >= 0
            power = rows.filter(regex="^p_([abc]_)?mw$").sum(axis=1)
            total += (power * rows["scaling"] * rows["in_service"] * live).sum()
        return total

    usual = demand()
    values = np.empty((len(instants), len(layout.meters)))
    vm, va = np.empty((2, len(instants), len(net.bus) * (1 if phases is None else 3)))
    solved: dict[bytes, int] = {}
    for number, factor in enumerate(given):
        first = solved.setdefault(factor.tobytes(), number)
        if first < number:
            values[number], vm[number], va[number] = values[first], vm[first], va[first]
            continue
        for table in loads:
            net[table]["scaling"] = base[table] * factors.get(table, common)[number]
        for table in sources if balance == "generators" and usual else ():
            net[table]["scaling"] = base[table] * demand() / usual
        net["converged"] = False
        try:
            values[number], at_bus = (
                _read(net, layout) if phases is None else phases.readings(net, tables=False)
            )
        except EstimationError:
            raise EstimationError(
                f"The power flow does not converge at instant {instants[number]}, so there is "
                "nothing to read. The load may be past the point of voltage collapse."
            ) from None
        vm[number], va[number] = abs(at_bus).ravel(), np.degrees(np.angle(at_bus)).ravel()
    return values, vm, va


def _read(net: Net, layout: Layout) -> tuple[Floats, Complexes]:
    network = layout.network
    voltage = solved_voltages(net, network)
    values = exact_readings(net, network, voltage, net.measurement)
    return values, np.append(voltage, np.nan)[network.bus_node]

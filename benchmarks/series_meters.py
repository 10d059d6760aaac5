"""How many lasting faults ``series.meters`` names, and how many sound meters it accuses.

    python benchmarks/series_meters.py [--quick] [--seeds N] [GRID ...]

A day of 96 frames comes from pandapower's power flow, with loads that follow a daily curve and
wander on their own. In each trial 2 % of the meters, or at least one of each kind, have a fault.
"""

import argparse
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_robust_se as rse

GRIDS = ["case30", "case118", "case300", "mv_oberrhein"]
KINDS = ["bias", "scale", "frozen", "noisy"]
ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv")}
CHECKED = 0.1  # the share of a reading's error that shows in its residual


def place_meters(net, rng):
    """Meter a meshed grid at 70 % of its buses and 65 % of its branch ends, one of each branch at
    least. A feeder has meters at its stations and a fifth of its customers, and else forecasts."""
    is_feeder = net.bus.vn_kv.median() < 60
    stations = {*net.trafo.lv_bus, *net.ext_grid.bus}
    supplied = {bus for name in ("load", "sgen", "gen", "ext_grid") for bus in net[name].bus}
    rows = []
    for bus in net.bus.index:
        metered = bus in stations or rng.random() < (0.2 if is_feeder else 0.7)
        if bus in supplied and (metered or is_feeder):
            rows += [(kind, "bus", bus, None, not metered) for kind in "pq"]
        if metered if is_feeder else rng.random() < 0.7:
            rows.append(("v", "bus", bus, None, False))
    for table, ends in ENDS.items():
        for label in net[table].index:
            sure = rng.choice(ends)
            for end in ends:
                at_station = net[table].at[label, f"{end}_bus"] in stations
                if at_station if is_feeder else end == sure or rng.random() < 0.3:
                    rows += [(kind, table, label, end, False) for kind in "pq"]
    columns = ["measurement_type", "element_type", "element", "side", "forecast"]
    return pd.DataFrame(rows, columns=columns).assign(name=None)


def read_off(net, meters):
    """Return what the meters read in the net's power flow."""
    shunts = net.res_shunt[["p_mw", "q_mvar"]].groupby(net.shunt.bus).sum()
    buses = net.res_bus.sub(shunts, fill_value=0)
    values = np.empty(len(meters))
    for (kind, table, end), rows in meters.fillna({"side": ""}).groupby(
        ["measurement_type", "element_type", "side"]
    ):
        middle = f"{end}_" if end else ""
        column = {"v": "vm_pu", "p": f"p_{middle}mw", "q": f"q_{middle}mvar"}[kind]
        values[rows.index] = (buses if table == "bus" else net[f"res_{table}"])[column][
            rows.element
        ]
    return values


def metered_day(name, seed=0, frames=96):
    """Return a net with meters, and their exact readings through a day."""
    net, rng = getattr(pn, name)(), np.random.default_rng(seed)
    meters, base = place_meters(net, rng), {k: net[k].scaling.copy() for k in ("load", "gen")}
    exact, wander = [], np.zeros(len(net.load))
    depth = 0.01 if name == "case300" else 0.12  # it has no solution far from its base case
    for level in 1 - depth * (1 + np.cos(np.linspace(0, 2 * np.pi, frames, endpoint=False))):
        wander = 0.9 * wander + rng.normal(0, depth / 10, len(wander))
        net.load.scaling = base["load"] * level * (1 + wander)
        net.gen.scaling = base["gen"] * level
        pp.runpp(net, numba=False, init="results" if exact else "auto")
        exact.append(read_off(net, meters))
    size, is_power = abs(np.mean(exact, axis=0)), meters.measurement_type != "v"
    floor = 0.5 if net.bus.vn_kv.median() >= 60 else 0.01 * np.median(size[is_power])
    std_dev = np.where(is_power, np.where(meters.forecast, 0.3, 0.01) * size + floor, 0.003)
    net.measurement = meters.assign(value=exact[0], std_dev=std_dev)
    return net, np.array(exact)


def redundancy(net, exact):
    """Measure how much of an error in each reading stays in its residual, from noisy fits."""
    estimator, std_dev = plain_estimator(net, "fast_wls"), net.measurement.std_dev.to_numpy()
    noise = np.random.default_rng(0).normal(size=(150, len(std_dev)))
    runs = (estimator.run(exact[0] + std_dev * one).measurements.residual for one in noise)
    return np.mean([np.nan_to_num(residual / std_dev) ** 2 for residual in runs], axis=0)


def plain_estimator(net, algorithm="ltsr"):
    return rse.Estimator(net, algorithm, zero_injection="no_inj_bus")


def spoil(values, exact, std_dev, row, kind, rng, start=0):
    """Give a meter a fault from some frame on."""
    later, sign = values[start:, row], rng.choice([-1, 1])
    if kind == "bias":
        later += sign * 2.5 * std_dev[row]
    elif kind == "scale":
        later *= 1 + sign * 0.05
    elif kind == "frozen":
        later[:] = later[0]
    else:
        later += 3 * (later - exact[start:, row])


def trial(net, exact, checked, seed):
    """Return one row per meter: its true fault, and the one found."""
    meters, rng = net.measurement, np.random.default_rng(seed)
    std_dev, real = meters.std_dev.to_numpy(), ~meters.forecast.to_numpy()
    values = exact + std_dev * rng.normal(size=exact.shape)
    eligible = np.flatnonzero(real & checked & (abs(exact).mean(axis=0) > 8 * std_dev))
    rows = rng.choice(eligible, min(len(eligible), max(4, round(0.02 * real.sum()))), False)
    truth = np.full(len(meters), "", dtype=object)
    for row, kind in zip(rows, np.resize(KINDS, len(rows)), strict=True):
        spoil(values, exact, std_dev, row, kind, rng)
        truth[row] = kind
    found = plain_estimator(net).run_series(pd.DataFrame(values)).meters
    return found.assign(truth=truth, size=abs(exact).mean(axis=0) / std_dev, seed=seed)[real]


def summary(runs):
    faulty, sound = runs[runs.truth != ""], runs[runs.truth == ""]
    scores = faulty.assign(accused=faulty.fault != "", right=faulty.fault == faulty.truth)
    for by in ("grid", "truth"):
        shares = 100 * scores.groupby(by, sort=False)[["accused", "right"]].mean()
        print(shares.round(1).assign(faults=scores[by].value_counts()), end="\n\n")
    print(
        f"Of {len(faulty)} faults, {100 * scores.accused.mean():.1f} % were on the right meter, "
        f"and {100 * scores.right.mean():.1f} % had the right kind too.\n"
        f"Of {len(sound)} sound meters, {100 * (sound.fault != '').mean():.3f} % were given a "
        f"fault, and {100 * sound.status.isin(['bad', 'suspect']).mean():.3f} % were not ok."
    )


def prepared(name, cache):
    path = cache and cache / f"{name}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    net, exact = metered_day(name)
    found = net, exact, redundancy(net, exact) > CHECKED
    if path:
        path.write_bytes(pickle.dumps(found))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=GRIDS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true", help="two trials on the first grid")
    parser.add_argument("--cache", type=Path, help="a directory that keeps the power flows")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    trials = []
    for name in args.grids[: 1 if args.quick else None]:
        day = prepared(name, args.cache)
        seeds = range(2 if args.quick else args.seeds)
        trials += [trial(*day, seed).assign(grid=name) for seed in seeds]
    summary(pd.concat(trials))

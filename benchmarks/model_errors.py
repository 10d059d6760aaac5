"""How well and how fast errors of the net are found.

    python benchmarks/model_errors.py [--quick] [frames] [days] [speed]

frames   thinly metered grids that differ from their net, with 1 % gross errors on top
days     96 frames with one reactance that is 30 % off, or none
speed    what the checks cost on case9241pegase, and `update` on case2869pegase
"""

import copy
import resource
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

import pp_robust_se as rse

OPTIONS = {"zero_injection": "auto"}
SHOWS = 100.0  # an error counts if it adds so much to the objective of least squares
ERRORS = {
    "none": {},
    "line open": {"open": 1},
    "line or switch closed": {"closed": 1},
    "coupler open": {"coupler": 1},
    "tap": {"tap": 1},
    "shunt": {"shunt": 1},
    "part dead": {"outage": 1},
    "two at once": {"open": 1, "tap": 1},
}


def with_second_bars(net, count, rng):
    """Move every other line of the busiest buses to a second bar, and open one line nearby."""
    ends = net.line[["from_bus", "to_bus"]]
    for bus in ends.stack().value_counts().index[:count]:
        bar = pp.create_bus(net, net.bus.at[bus, "vn_kv"])
        own = net.line.index[(ends == bus).any(axis=1)]
        net.line.loc[own[::2], ends.columns] = net.line.loc[own[::2], ends.columns].replace(
            bus, bar
        )
        pp.create_switch(net, bus, bar, "b")
        net.line.at[rng.choice(own[1::2]), "in_service"] = False
    return net


def grid(name):
    if name[0].isdigit():
        net = simbench.get_simbench_net(name)
        del net["profiles"]
    else:
        net = getattr(pn, name)()
    if name == "case118":
        net = with_second_bars(net, 5, np.random.default_rng(0))
    changer = {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_step_percent": 1.25}
    limits = {"tap_neutral": 0.0, "tap_pos": 0.0, "tap_min": -9.0, "tap_max": 9.0}
    net.trafo = net.trafo.assign(**changer, **limits, tap_step_degree=0.0)
    pp.runpp(net, numba=False)
    return net


def as_it_is(net):
    """Return a copy with the planted errors put right."""
    real = copy.deepcopy(net)
    for row in net.get("planted_model", pd.DataFrame()).itertuples():
        column = real[row.element_type][row.parameter]
        real[row.element_type].at[row.element, row.parameter] = column.dtype.type(row.true)
    return real


def squared_error(result, net):
    true = net.res_bus["vm_pu"] * np.exp(1j * np.radians(net.res_bus["va_degree"]))
    return np.nanmean(abs(result.vm_pu * np.exp(1j * np.radians(result.va_degree)) - true) ** 2)


def cells(table):
    return set(zip(table["element_type"], table["element"], table["parameter"], strict=True))


def culprits(net):
    """Return each planted error, and the rows that may name it: for a bay, its branch too."""
    found = []
    for cell in cells(net.planted_model) if "planted_model" in net else ():
        names = {cell}
        if cell[0] == "switch" and net.switch.at[cell[1], "closed"]:
            buses = net.switch.loc[cell[1], ["bus", "element"]].tolist()
            for table in ("line", "trafo"):
                at = net[table].filter(like="_bus").isin(buses).any(axis=1)
                names |= {(table, label, "in_service") for label in net[table].index[at]}
        found.append((cell, names))
    return found


def one_frame(base, errors, seed, algorithm="ltsr"):
    net = copy.deepcopy(base)
    spoiled = rse.simulate_measurements(
        net, plan="field", model_errors=errors, gross_errors=0.01, gross_sigma=(10, 40), seed=seed
    )
    sound = net.measurement["value"].mask(net.measurement.index.isin(spoiled))
    oracle = rse.Estimator(as_it_is(net), "fast_wls", **OPTIONS).run(sound)
    plain = rse.Estimator(net, "fast_wls", **OPTIONS).run(sound)
    if errors and plain.objective < oracle.objective + SHOWS:
        return None
    result = rse.Estimator(net, algorithm, **OPTIONS).run()
    true = culprits(net)
    wrong = cells(result.model.query("status == 'wrong'"))
    return {
        "named": all(cell in cells(result.model) for cell, _ in true) if true else np.nan,
        "accused": bool(wrong.difference(*(names for _, names in true))),
        "blamed": ((result.status == "bad") & sound.notna()).sum(),
        "ratio": squared_error(result, net) / squared_error(oracle, net)
        if result.converged
        else np.inf,
    }


def frames(quick):
    rows = []
    for name in ("case118", "1-HV-mixed--0-sw", "mv_oberrhein"):
        base = grid(name)
        for error, errors in ERRORS.items():
            for seed in range(2 if quick else 12):
                try:
                    row = one_frame(base, errors, seed)
                except rse.EstimationError:  # no such place, or too few meters for the oracle
                    continue
                rows += [{"grid": name, "error": error} | row] if row else []
    table = pd.DataFrame(rows).astype({"named": float})
    for by in (["grid", "error"], ["grid"]):
        summary = table.groupby(by, sort=False).agg(
            frames=("accused", "size"),
            named=("named", "mean"),
            accused=("accused", "mean"),
            blamed=("blamed", "mean"),
            p90=("ratio", lambda ratio: ratio.quantile(0.9)),
        )
        print(summary.round(2).to_string(), end="\n\n")


def days(quick):
    net, rng = pn.case118(), np.random.default_rng(0)
    rse.simulate_measurements(net, plan="field", seed=0)
    load = 0.85 + 0.15 * np.sin(np.linspace(0, 2 * np.pi, 96))
    exact = rse.simulate_series(net, load, scan_every=1, noise=False).frames
    flow, std_dev = net.res_line["p_from_mw"].abs(), net.measurement["std_dev"].to_numpy()
    loaded = []
    for line in rng.permutation(flow.index[flow > flow.median()]):
        cut = copy.copy(net)
        cut["line"] = net.line.drop(line)
        loaded += [] if pp.topology.unsupplied_buses(cut) else [line]
    errors, sound = [], []
    for line in [*loaded[: 2 if quick else 20], *[None] * (1 if quick else 20)]:
        model = copy.deepcopy(net)
        if line is not None:
            model.line.at[line, "x_ohm_per_km"] *= rng.choice([0.7, 1.3])
        readings = exact + std_dev * rng.normal(size=exact.shape)
        found = rse.Estimator(model, **OPTIONS).run_series(readings).model
        found = found[found["parameter"].str.contains("ohm|vk")]
        own = (found["element"] == line) & (found["parameter"] == "x_ohm_per_km")
        sound.append(own.all())
        if line is not None:
            ratio = found["estimated"][own] / net.line.at[line, "x_ohm_per_km"]
            errors.append(abs(ratio - 1).min())
    print(
        f"Reactance named on {np.isfinite(errors).sum()} of {len(errors)} days, at most "
        f"{100 * np.nanmax(errors):.1f} % off. No sound line named on {sum(sound)} of {len(sound)}."
    )


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def finding_times(turns):
    """Each is the first frame of a new Estimator, which has more to prepare than later ones."""
    net = pn.case9241pegase()
    for kind in ("open", "tap", "outage"):
        times, named = [], 0
        for seed in range(turns):
            rse.simulate_measurements(net, gross_errors=0.01, model_errors={kind: 1}, seed=seed)
            estimator, start = rse.Estimator(net), time.process_time()
            found = cells(estimator.run().model)
            times.append(time.process_time() - start)
            named += cells(net.planted_model) <= found
        times = times[1:]  # without loading the kernels
        print(
            f"{kind}: {named} of {turns} named; {np.median(times):.2f} s, at most {max(times):.2f}"
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def speed(quick):
    finding_times(turns := 3 if quick else 11)
    net = pn.case2869pegase()
    rse.simulate_measurements(net, seed=0)
    estimator = rse.Estimator(net)
    degree = net.line[["from_bus", "to_bus"]].stack().value_counts()
    inner = net.line[["from_bus", "to_bus"]].map(degree.get).min(axis=1)
    edits = {
        "a line out or in": ("line", inner.idxmax(), "in_service", [False, True]),
        "a tap": ("trafo", 0, "tap_pos", [1.0, 2.0]),
        "a shunt's step": ("shunt", 0, "step", [0.0, 1.0]),
        "a std_dev": ("measurement", 5, "std_dev", [0.005, 0.006]),
        "a bus dead or back": ("bus", degree.idxmin(), "in_service", [False, True]),
    }
    for name, (table, element, column, values) in edits.items():
        ratios = []
        for turn in range(turns + 1):
            net[table].at[element, column] = values[turn % 2]
            ratios.append(
                seconds(lambda: estimator.update(net)) / seconds(lambda: rse.Estimator(net))
            )
        print(f"update for {name}: {np.median(ratios):.2f} of a new Estimator")

    net = pn.case9241pegase()
    rse.simulate_measurements(net, gross_errors=0.01, seed=0)
    pair = [rse.Estimator(net, model_errors=choice) for choice in ("correct", "ignore")]
    times = []
    for seed in range(turns + 1):
        rse.simulate_measurements(net, gross_errors=0.01, seed=seed)
        for estimator in pair:
            estimator.reset()
        times.append([seconds(lambda one=one: one.run(net.measurement["value"])) for one in pair])
    with_checks, without = np.transpose(times[1:])
    added = 100 * np.median(with_checks / without - 1)
    print(f"The checks add {added:.0f} % to {np.median(without):.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"frames": frames, "days": days, "speed": speed}
    for part in [name for name in parts if name in sys.argv] or parts:
        parts[part]("--quick" in sys.argv)

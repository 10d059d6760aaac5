"""Accuracy and speed of dwls with faulty instrument transformers.

Run ``python benchmarks/dwls.py accuracy`` or ``python benchmarks/dwls.py speed``.
"""

import argparse
import math
import sys
import time

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_robust_se as rse

METERS = rse.MeterModel(vt_std=0.01, ct_std=0.01, angle_std_degree=math.degrees(0.01))
OWN_NOISE = {"v_std_pu": 0.0005, "power_std_mw": 0.3}
FAULT = 0.2  # 20 standard deviations, in one phase
METHODS = {
    "fast_wls": {"algorithm": "fast_wls"},
    "lnr": {"algorithm": "lnr", "model_errors": "ignore"},
    "paper": {"algorithm": "dwls", "meters": METERS, "identification": "paper"},
    "dwls": {"algorithm": "dwls", "meters": METERS},
}


def random_faults(net, count, kinds, random):
    """Draw faults of either sign at different buses, each of one of the given kinds."""
    faults = []
    for bus in random.choice(net.bus.index, count, replace=False).tolist():
        kind, place = str(random.choice(kinds)), bus
        if kind == "ct":
            ends = [
                (table, element, side)
                for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")))
                for side in sides
                for element in net[table].index[net[table][f"{side}_bus"] == bus]
            ]
            place = ends[random.integers(len(ends))]
        faults.append((kind, place, FAULT * random.choice([-1, 1])))
    return faults


def accused(net):
    """Return the kind and place of each instrument that the last estimate blames."""
    table = net.res_instrument_est
    return {
        (row.kind, row.bus if row.kind == "vt" else (row.element_type, row.element, row.side))
        for row in table[table["status"] == "bad"].itertuples()
    }


def phase_by_phase(net, random, draws, faults=()):
    """Apply equations (1) to (3), with all three errors at 0.01, to the table's exact readings.

    `faults` has one list for each draw. This shares no code with the package's simulator.
    """
    rows = net.measurement
    keys = zip(rows.measurement_type, rows.element_type, rows.element, rows.side, strict=True)
    exact, errors, readings = dict(zip(keys, rows.value, strict=True)), {}, []

    def error(*name):
        if name not in errors:
            errors[name] = 0.01 * random.standard_normal((draws, 3))
        return errors[name]

    for draw, planted in enumerate(faults):
        for kind, place, size in planted:
            error(kind, place)[draw, 0] += size
    for key, value in exact.items():
        kind, place = key[0], key[1:]
        bus = place[1] if place[0] == "bus" else net[place[0]].at[place[1], f"{place[2]}_bus"]
        voltage, current = 1 + error("vt", bus), 1 + error("ct", place)
        if kind in ("v", "i"):
            readings.append(value * (voltage if kind == "v" else current).mean(axis=1))
            continue
        power = exact["p", *place] + 1j * exact["q", *place]
        psi = np.angle(power) + error("angle", place)
        part = np.cos(psi) if kind == "p" else np.sin(psi)
        readings.append((abs(power) / 3 * voltage * current * part).sum(axis=1))
    return np.column_stack(readings)


def sampled(net, draws, seed=0, faults=(), **plan):
    """Meter a net, set std_dev to each row's total, and return noisy frames."""
    random = np.random.default_rng(seed)
    rse.simulate_measurements(net, noise=False, **OWN_NOISE, **plan)
    own = net.measurement["std_dev"].to_numpy()
    frames = phase_by_phase(net, random, draws, faults)
    rse.simulate_measurements(net, meters=METERS, noise=False, **OWN_NOISE, **plan)
    return frames + own * random.standard_normal(frames.shape)


def trial(net, runs, count, kinds, methods, judge=True):
    """For each method: the RMS angle error, and the faults named rightly and wrongly."""
    random = np.random.default_rng(0)
    faults = [random_faults(net, count, kinds, random) for _ in range(runs)]
    frames, found = sampled(net, runs, 1, faults), {}
    for name, options in methods.items():
        estimator, totals = rse.Estimator(net, **options), np.zeros(3)
        for values, planted in zip(frames, faults, strict=True):
            result = estimator.run(values)
            totals[0] += ((result.va_degree - net.res_bus["va_degree"].to_numpy()) ** 2).mean()
            if judge and options["algorithm"] == "dwls":
                result.write(net)
                named, truth = accused(net), {fault[:2] for fault in planted}
                totals[1:] += len(named & truth), len(named - truth)
        found[name] = math.sqrt(totals[0] / runs), int(totals[1]), int(totals[2])
    return found


def accuracy(runs):
    """Print the angle errors on case39, and how well the faults are named."""
    for title, count, kinds in (("none", 0, []), ("VT", 3, ["vt"]), ("mixed", 3, ["vt", "ct"])):
        found = trial(pn.case39(), runs, count, kinds, METHODS)
        for name, (error, right, wrong) in found.items():
            print(
                f"{title:6}{name:9} {error:.4f} degrees, {found['lnr'][0] / error:4.1f} times "
                f"below lnr; named {right} of {count * runs}, wrongly {wrong}"
            )


def speed(runs):
    """Print the time on case9241pegase with 50 faulty VTs, over that of fast_wls."""
    net, random = pn.case9241pegase(), np.random.default_rng(0)
    faults = random_faults(net, 50, ["vt"], random)
    rse.simulate_measurements(net, meters=METERS, faults=faults, seed=random, **OWN_NOISE)
    methods = {"fast_wls": {}, "dwls": {"meters": METERS}}
    prepared = {name: rse.Estimator(net, name, **options) for name, options in methods.items()}
    calls = {
        "pp.estimate": lambda name: pp.estimate(net, name, **methods[name]),
        "reset() and run()": lambda name: (prepared[name].reset(), prepared[name].run()),
    }
    for title, call in calls.items():
        best = dict.fromkeys(methods, math.inf)
        for name in list(methods) * runs:
            start = time.thread_time()
            call(name)
            best[name] = min(best[name], time.thread_time() - start)
        times = ", ".join(f"{name} {1e3 * seconds:.0f} ms" for name, seconds in best.items())
        print(f"{title}: {times}, ratio {best['dwls'] / best['fast_wls']:.1f}")
    planted = {fault[:2] for fault in faults}
    print(f"named {len(accused(net) & planted)} of 50, wrongly {len(accused(net) - planted)}")
    print(f"suspected {(net.res_instrument_est['status'] == 'suspect').sum()}")
    if sys.platform == "linux":
        import resource

        print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "speed"])
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    if arguments.what == "accuracy":
        accuracy(arguments.runs or 300)
    else:
        speed(arguments.runs or 7)

"""hybrid_wlav: accuracy, the paper's case studies, drift and speed. See docs/hybrid-wlav.md.

python benchmarks/hybrid_wlav.py [accuracy] [steps] [clocks] [paper] [drift] [speed]
"""

import copy
import gc
import sys
import time
import tracemalloc
from typing import NamedTuple

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_robust_se as rse

SCAN = 30
# SCADA |V| (pu) and power (MW); PMU |V| (pu), |I| (kA) and angle (degrees)
NOISE = {
    "default": (0.004, 1.0, 0.001, 0.001, 0.02),
    "fine PMUs": (0.004, 1.0, 0.0005, 0.0002, 0.01),
    "coarse PMUs": (0.004, 0.5, 0.002, 0.002, 0.1),
    "coarse SCADA": (0.01, 2.0, 0.001, 0.001, 0.05),
}
TRACKERS = {
    "WLS": {"tracker": "wls", "remove_bad_data": False},
    "WLAV": {"remove_bad_data": False},
    "default": {},
}


def phasors(vm_pu, va_degree):
    return np.asarray(vm_pu) * np.exp(1j * np.radians(np.asarray(va_degree)))


def rms(difference):
    return float(np.sqrt(np.mean(abs(difference) ** 2)))


class Study(NamedTuple):
    """A metered net, its frames, and the true voltages."""

    net: object
    values: np.ndarray
    truth: np.ndarray

    def run(self, values=None, **options):
        """Return the estimated voltages and the statuses of all frames."""
        estimator = rse.Estimator(self.net, "hybrid_wlav", **options)
        results = [estimator.run(frame) for frame in (self.values if values is None else values)]
        voltage = np.array([phasors(result.vm_pu, result.va_degree) for result in results])
        return voltage, np.array([result.status for result in results])

    def error(self, values=None, **options):
        return rms(self.run(values, **options)[0] - self.truth)

    def angles(self):
        return self.net.measurement.measurement_type.isin(["va", "ia"]).to_numpy()

    def named_clocks(self):
        """Mark in each frame the rows whose reason is a clock."""
        estimator = rse.Estimator(self.net, "hybrid_wlav")
        reasons = [estimator.run(frame).measurements.reason for frame in self.values]
        return np.array([reason.str.contains("clock") for reason in reasons])

    def holding_error(self, voltage):
        return rms(voltage[np.arange(len(voltage)) // SCAN * SCAN] - self.truth)

    def phasor(self, kind, number=0):
        """The two rows of a PMU's voltage, or of one of the larger currents."""
        table = self.net.measurement
        rows = table[table.device.notna() & (table.measurement_type == kind)]
        row = (rows if kind == "v" else rows.sort_values("value", ascending=False)).index[number]
        return [row, row + 1]

    def large_scada_rows(self):
        power = self.net.measurement.query("measurement_type == 'p'")
        return [power.value[power.element_type == name].abs().idxmax() for name in ("bus", "line")]

    def zeroed(self, rows):
        values = self.values.copy()
        values[:, rows] *= 0
        return values


class Trajectory:
    """Exact readings of case118 with a PMU at every bus, from which studies take theirs."""

    def __init__(self, load_scaling, **options):
        self.net = net = pn.case118()
        rse.simulate_measurements(net, ends="one", pmus=net.bus.index, noise=False)
        frames, vm, va = rse.simulate_series(
            net, load_scaling, scan_every=1, noise=False, **options
        )
        self.exact, self.truth = frames.to_numpy(), phasors(vm, va)

    def study(self, seed, pmus=24, noise="default", one_current=False, order=slice(None)):
        """Place PMUs at random buses, or at the given ones, and add noise to frames `order`."""
        random, table = np.random.default_rng(seed), self.net.measurement
        buses = random.choice(118, pmus, replace=False) if np.isscalar(pmus) else pmus
        keep = table.device.isna() | table.device.isin([f"pmu{bus}" for bus in buses])
        if one_current:
            currents = table[keep & (table.measurement_type == "i")].sample(frac=1, random_state=0)
            spare = currents.index[currents.device.duplicated()]
            keep[spare.union(spare + 1)] = False
        net = copy.copy(self.net)
        net["measurement"] = table = table[keep].reset_index(drop=True)
        kind, scada = table.measurement_type, table.device.isna()
        choices = [scada & (kind == "v"), scada, kind == "v", kind == "i"]
        table["std_dev"] = std = np.select(choices, NOISE[noise][:4], NOISE[noise][4])
        values = self.exact[:, keep][order]
        values = values + std * random.standard_normal(values.shape)
        values[np.ix_(np.arange(len(values)) % SCAN > 0, scada)] = np.nan
        return Study(net, values, self.truth[order])


def ratios(study):
    """The error over that of holding; and with zeroed rows, over the clean error."""
    voltage = study.run()[0]
    clean = rms(voltage - study.truth)
    faults = study.large_scada_rows(), study.phasor("v")
    spoiled = [study.error(study.zeroed(rows)) / clean for rows in faults]
    return clean / study.holding_error(voltage), *spoiled


def accuracy():
    print("Worst of 5 placements: error / holding, and zeroed SCADA or PMU voltage / clean")
    ramp = Trajectory(1 + 0.001 * np.arange(60))
    for one_current in (False, True):
        for noise in NOISE:
            found = [ratios(ramp.study(seed, 24, noise, one_current)) for seed in range(5)]
            kind = "one current" if one_current else "all currents"
            print(f"  {kind:13}{noise:13}", np.max(found, axis=0).round(2))


def steps():
    loads, random = pn.case118().load, np.random.default_rng(0)
    scaling = pd.DataFrame(1.0, range(46), loads.index)
    for number, load in enumerate(random.choice(loads.index, 45), 1):
        scaling.loc[number, load] = (0, 1 + 40 / loads.p_mw[load], 1 + 150 / loads.p_mw[load])[
            number % 3
        ]
    trajectory, rejected, left = Trajectory(scaling, balance="slack"), [], []
    for number in range(1, 46):
        for noise in NOISE:
            study = trajectory.study(number, noise=noise, order=[0, 0, 0, number, number])
            voltage, status = study.run()
            rejected.append((status[3:] == "bad").any())
            left.append(rms(voltage[4] - study.truth[4]) / rms(study.truth[0] - study.truth[4]))
    print(f"Load steps: a phasor rejected in {sum(rejected)} of {len(left)}; ", end="")
    print(f"error / step: median {np.median(left):.2f}, worst {max(left):.2f}")


def clocks():
    print("Of 20 clock jumps: named at once, and in the next scan; other PMUs' clocks accused")
    ramp = Trajectory(1 + 0.001 * np.arange(5))
    for degrees in (0.3, 1, 5, 90):
        found = np.zeros(3, dtype=int)
        for seed in range(20):
            study = ramp.study(seed, noise=list(NOISE)[seed % 4], order=[0, 1, 2, 3, 0])
            study.values[4] = study.values[0]
            device = study.net.measurement.device
            own = (device == device.dropna().unique()[seed]).to_numpy()
            study.values[2:, own & study.angles()] += degrees
            named = study.named_clocks()
            found += named[2, own].all(), named[4, own].all(), named[:, ~own].any()
        print(f"  {degrees:4} degrees", found)


def paper():
    print("RMS error in 0.001 pu:", ", ".join(TRACKERS))

    def compare(name, studies, spoil=lambda study: None):
        errors = [[s.error(spoil(s), **options) for options in TRACKERS.values()] for s in studies]
        failed = f"; runs with a failed scan {np.isnan(errors).sum(axis=0)}"
        print(f"  {name:34}", (1e3 * np.nanmean(errors, axis=0)).round(2), failed)

    ramp = Trajectory(1 + 0.001 * np.arange(60))
    for count in (14, 30, 50, 70, 90):
        compare(f"1: {count} PMUs", [ramp.study(s, count, one_current=True) for s in range(3)])
    studies = [ramp.study(seed, 30, one_current=True) for seed in range(3)]
    compare("2: two SCADA rows zeroed", studies, lambda s: s.zeroed(s.large_scada_rows()))
    compare("4: a PMU voltage zeroed", studies, lambda s: s.zeroed(s.phasor("v")))
    for name, options in TRACKERS.items():
        start = time.process_time()
        studies[0].run(**options)
        print(f"  {name}: {(time.process_time() - start) / 60 * 1e3:.1f} ms a frame")

    # Bus 43 collapses at just under 13 times its load. Its neighbour 44 has a PMU; it has none.
    loads = ramp.net.load
    scaling = pd.DataFrame({loads.index[loads.bus == 43][0]: np.linspace(1, 12.5, 150)})
    collapse = Trajectory(scaling, balance="slack")
    others = np.setdiff1d(np.arange(118), [42, 43, 44])
    places = (np.random.default_rng(seed).choice(others, 29, replace=False) for seed in range(3))
    studies = [collapse.study(0, [44, *buses]) for buses in places]
    compare(f"3: collapse to {abs(collapse.truth[-1, 43]):.2f} pu", studies)
    for name, options in TRACKERS.items():
        worst = max(abs(abs(s.run(**options)[0]) - abs(s.truth))[:, 43].max() for s in studies)
        print(f"  {name}: largest error of |V| at bus 43 {worst:.3f} pu")
    print(f"  holding: {1e3 * studies[0].holding_error(studies[0].run()[0]):.2f}")


def long_run(study, frames):
    """Return each frame's error, and how many bytes the last quarter of the run has kept."""
    estimator, errors = rse.Estimator(study.net, "hybrid_wlav"), np.zeros(frames)
    for number in range(frames):
        if number == frames * 3 // 4:
            tracemalloc.start()
        result = estimator.run(study.values[number])
        errors[number] = rms(phasors(result.vm_pu, result.va_degree) - study.truth[number])
        if number == frames * 3 // 4 + SCAN:
            gc.collect()
            before = tracemalloc.get_traced_memory()[0]
    gc.collect()
    growth = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    return errors, growth


def drift(frames=10_000):
    ramp = Trajectory(1 + 0.001 * np.arange(61))
    study = ramp.study(0, order=60 - abs(np.arange(frames) % 120 - 60))
    blind = study.values.copy()
    blind[1:, study.net.measurement.device.isna()] = np.nan
    for name, values in (("with scans", study.values), ("after one scan", blind[:2400])):
        errors, growth = long_run(study._replace(values=values), len(values))
        tenths = 1e3 * errors.reshape(10, -1).mean(axis=1)
        print(f"Error by tenth in 0.001 pu, {name}: {tenths.round(2)}; memory {growth:+} bytes")


def pmu_frames(frames=16):
    """The study of the speed target: PMUs at a fifth of the buses of case2869pegase."""
    net = pn.case2869pegase()
    pmus = np.random.default_rng(0).choice(net.bus.index, len(net.bus) // 5, replace=False)
    rse.simulate_measurements(net, ends="one", pmus=pmus)
    series = rse.simulate_series(net, 1 + 0.001 * np.arange(frames), seed=0)
    return Study(net, series.frames.to_numpy(), phasors(series.vm_pu, series.va_degree))


def speed():
    from power_grid_model.errors import PowerGridError

    from peer import Peer
    from scenarios import Scenario

    study, full, random = pmu_frames(), Scenario(pn.case2869pegase()), np.random.default_rng(0)
    peer, estimator = Peer(full.net), rse.Estimator(study.net, "hybrid_wlav")

    def seconds(function, argument):
        start = time.process_time()
        try:
            function(argument)
        except PowerGridError:  # one of the peer's methods may fail; the other then gives T
            return np.inf
        return time.process_time() - start

    methods, times = ("iterative_linear", "newton_raphson"), []
    for frame in study.values:
        times.append([seconds(estimator.run, frame)])
        for method in methods:
            peer.load(full.noisy(random))
            times[-1].append(seconds(peer.solve, method))
    ours, *theirs = 1e3 * np.median(times[2:], axis=0)
    print(f"PMU frame {ours:.1f} ms, peer {np.round(theirs, 1)} ms: {ours / min(theirs):.2f} T")
    voltage = study.run()[0]
    print(f"error / holding {rms(voltage - study.truth) / study.holding_error(voltage):.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, steps, clocks, paper, drift, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()

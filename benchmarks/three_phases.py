"""The three-phase model: speed beside power-grid-model, faulty smart meters, and memory.

python benchmarks/three_phases.py [--quick] [--cache DIR] [speed] [reversed] [day] [memory]
"""

import argparse
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_robust_se as rse

V_STD, POWER_STD = 1e-3, 2e-5  # 0.24 V and 20 W
PEER_POWER_STD = 2e-4  # with 20 W, power-grid-model reports a singular matrix
PHASES = np.array(list("abc"), dtype=object)


def smart_feeder():
    """The IEEE European LV feeder, with exact readings of each customer's own phase."""
    net = pn.ieee_european_lv_asymmetric("on_peak_566")
    only = {"voltages": 0, "injections": 0, "flows": 0, "smart_meters": 1}
    std = {"v_std_pu": V_STD, "power_std_mw": POWER_STD}
    rse.simulate_measurements(net, model="3ph", noise=False, **only, **std)
    return net


def true_voltages(net):
    table = net.res_bus_3ph
    return table.filter(regex="^vm").to_numpy() * np.exp(
        1j * np.radians(table.filter(regex="^va").to_numpy())
    )


def error(result, truth):
    return abs(result.vm_pu * np.exp(1j * np.radians(result.va_degree)) - truth).max()


def noisy(net, random):
    rows = net.measurement
    return rows["value"].to_numpy() + rows["std_dev"].to_numpy() * random.standard_normal(len(rows))


class Peer:
    """power-grid-model with the meters of `read_all_phases`."""

    def __init__(self, net):
        import power_grid_model as pgm
        import structlog
        from power_grid_model_io.converters import PandaPowerConverter

        structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
        converter = PandaPowerConverter()
        grid = converter.load_input_data(net, make_extra_info=False)[0]
        buses, self._pgm = metered_buses(net), pgm
        self._nodes = np.array([converter.get_id("bus", bus) for bus in net.bus.index])
        self._volts = net.bus["vn_kv"][buses].to_numpy()[:, None] * 1e3 / np.sqrt(3)
        first, count = max(table["id"].max(initial=0) for table in grid.values()) + 1, len(buses)
        volts = pgm.initialize_array("input", "asym_voltage_sensor", count)
        power = pgm.initialize_array("input", "asym_power_sensor", count)
        volts["id"], power["id"] = first + np.arange(2 * count).reshape(2, -1)
        volts["measured_object"], volts["u_sigma"] = self._nodes[buses], V_STD * self._volts[:, 0]
        power["measured_object"] = np.append(grid["asym_load"]["id"], grid["source"]["id"])
        power["measured_terminal_type"] = pgm.MeasuredTerminalType.load
        power["measured_terminal_type"][-1] = pgm.MeasuredTerminalType.source
        power["p_sigma"] = power["q_sigma"] = PEER_POWER_STD * 1e6
        self._watts = np.append(np.full(count - 1, 1e6), -1e6)[:, None]
        self._sensors = {"asym_voltage_sensor": volts, "asym_power_sensor": power}
        self._fill(self._sensors, net.measurement["value"].to_numpy())
        self._model = pgm.PowerGridModel(grid | self._sensors)

    def _fill(self, sensors, values):
        v, p, q = values.reshape(3, -1, 3).transpose(2, 1, 0)
        sensors["asym_voltage_sensor"]["u_measured"] = v * self._volts
        power = sensors["asym_power_sensor"]
        power["p_measured"], power["q_measured"] = p * self._watts, q * self._watts

    def run(self, values, method):
        update = {}
        for name, table in self._sensors.items():
            update[name] = self._pgm.initialize_array("update", name, len(table))
            update[name]["id"] = table["id"]
        self._fill(update, values)
        self._model.update(update_data=update)
        nodes = self._model.calculate_state_estimation(
            symmetric=False,
            calculation_method=method,
            error_tolerance=1e-6,
            max_iterations=50,
            output_component_types=["node"],
        )["node"]
        return nodes["u_pu"][self._nodes]


def metered_buses(net):
    return np.append(net.asymmetric_load["bus"], net.ext_grid["bus"])


def read_all_phases(net):
    """Read three phases at each customer and at the source: power-grid-model fails with less."""
    rows = [
        (kind, "bus", bus, None, phase, net.res_bus_3ph.at[bus, column.format(phase)], std)
        for phase in PHASES
        for bus in metered_buses(net)
        for kind, column, std in (
            ("v", "vm_{}_pu", V_STD),
            ("p", "p_{}_mw", PEER_POWER_STD),
            ("q", "q_{}_mvar", PEER_POWER_STD),
        )
    ]
    columns = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]
    net.measurement = pd.DataFrame(rows, columns=columns)


def speed(args):
    """Frames with new noise and loads, in turns. Cold ones start without the last state."""
    net = smart_feeder()
    scales = np.random.default_rng(0).uniform(0.3, 1.0, 5)
    read_all_phases(net)
    series = rse.simulate_series(
        net, np.tile(scales, 4 if args.quick else 20), scan_every=1, seed=0
    )
    peer, works = Peer(net), {}
    for method in ("iterative_linear", "newton_raphson"):
        works[f"power-grid-model, {method}"] = lambda values, method=method: peer.run(
            values, method
        )
    for algorithm in ("fast_wls", "lnr", "ltsr"):
        for cold in (False, True):
            estimator = rse.Estimator(net, algorithm, model="3ph")

            def work(values, estimator=estimator, cold=cold):
                if cold:
                    estimator.reset()
                return estimator.run(values).vm_pu

            works[algorithm + ", cold" * cold] = work
    times, errors = ({name: [] for name in works} for _ in range(2))
    for values, truth in zip(series.frames.to_numpy(), series.vm_pu.to_numpy(), strict=True):
        for name, work in works.items():
            began = time.process_time()
            try:
                vm = work(values)
            except RuntimeError:  # how power-grid-model fails
                continue
            times[name].append(time.process_time() - began)
            errors[name].append(abs(vm.ravel() - truth).max())
    usual = {name: np.median(spent) for name, spent in times.items() if spent}
    best = min(spent for name, spent in usual.items() if name.startswith("power"))
    for name in works:
        if name not in usual:
            print(f"{name:36} fails")
            continue
        print(
            f"{name:36} {1e3 * usual[name]:6.2f} ms, {usual[name] / best:.2f} of the peer's, "
            f"|V| off by {np.median(errors[name]):.1e} pu, {len(times[name])} frames"
        )


def reversed_meters(args):
    """Each customer's meter reversed in turn, with noise."""
    net = smart_feeder()
    truth, exact = true_voltages(net), net.measurement["value"].to_numpy()
    largest = np.argsort(-exact[1::3])[: 12 if args.quick else None]
    for algorithm in ("fast_wls", "lnr", "ltsr"):
        estimator, found = rse.Estimator(net, algorithm, model="3ph"), []
        for seed in range(1 if args.quick else 2):
            for meter in largest:
                values = noisy(net, np.random.default_rng([seed, meter]))
                values[3 * meter + 1 : 3 * meter + 3] *= -1
                estimator.reset()
                result = estimator.run(values)
                status, fault = result.status[3 * meter + 1], result.fault[3 * meter + 1]
                vm = abs(result.vm_pu - abs(truth)).max()
                others = np.delete(result.status, 3 * meter + np.arange(3))
                marks = status != "ok", fault == "sign", (others == "bad").any()
                found.append((1e3 * exact[3 * meter + 1], error(result, truth), vm, *marks))
        table = pd.DataFrame(
            found, columns=["kw", "error", "in |V|", "marked", "named", "others bad"]
        )
        size = pd.cut(table.pop("kw"), [0, 0.5, 2, np.inf]).rename(f"{algorithm}: kW")
        table.insert(1, "within 2e-3", table["error"] < 2e-3)
        how = dict.fromkeys(table, "mean") | {"error": "max", "in |V|": "max"}
        print(table.groupby(size, observed=True).agg(how).round(4), end="\n\n")


def household_day(net):
    """Exact readings of 96 frames. A household draws 0.2 to 0.9 kW in the mean, with peaks."""
    random, loads = np.random.default_rng(0), net.asymmetric_load
    for phase in PHASES:
        on = loads[f"p_{phase}_mw"] != 0
        loads[f"p_{phase}_mw"], loads[f"q_{phase}_mvar"] = 1e-3 * on, 3e-4 * on
    hour = np.arange(96)[:, None] / 4
    mean = 0.2 + 0.4 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.7 * np.exp(-(((hour - 19) / 3) ** 2))
    kw = pd.DataFrame(mean * random.lognormal(-0.5, 1.0, (96, len(loads))), columns=loads.index)
    return rse.simulate_series(net, kw, scan_every=1, noise=False).frames


def day(args):
    """A tenth of the meters recorded on a wrong phase, which the net's loads are on as well."""
    net, cached = smart_feeder(), args.cache and args.cache / "three_phases_day.pkl"
    exact = pd.read_pickle(cached) if cached and cached.exists() else household_day(net)
    if cached:
        exact.to_pickle(cached)
    true = np.searchsorted(PHASES, net.measurement["phase"].to_numpy())
    for v_std in (V_STD, 4 * V_STD):
        right = wrong = accused = 0
        for seed in range(1 if args.quick else 6):
            random, recorded = np.random.default_rng(seed), true.reshape(-1, 3).copy()
            moved = random.choice(len(recorded), 5 + seed % 2, replace=False)
            recorded[moved] = (recorded[moved] + random.integers(1, 3, (len(moved), 1))) % 3
            for number, phase in enumerate(PHASES):
                net.asymmetric_load[f"p_{phase}_mw"] = 1e-3 * (recorded[:, 0] == number)
                net.asymmetric_load[f"q_{phase}_mvar"] = 0.0
            net.measurement["phase"] = PHASES[recorded.ravel()]
            net.measurement.loc[::3, "std_dev"] = v_std
            noise = net.measurement["std_dev"].to_numpy() * random.standard_normal(exact.shape)
            meters = rse.Estimator(net, model="3ph").run_series(exact + noise).meters
            found = (meters["phase"] == PHASES[true]).to_numpy()[::3]
            right, wrong = right + found[moved].sum(), wrong + len(moved)
            accused += (
                np.delete((meters["fault"] != "").to_numpy().reshape(-1, 3), moved, 0).any(1).sum()
            )
        print(
            f"std_dev {v_std} pu: {right} of {wrong} on the right phase, {accused} others accused"
        )


def large_grid(size):
    """20 kV feeders of 100 buses, each bus with an unbalanced load and a three-phase meter."""
    random, net = np.random.default_rng(0), pp.create_empty_network()
    pp.create_buses(net, size, 20.0)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e4, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    bus = np.arange(1, size)
    parent = bus - random.integers(1, 4, len(bus)).clip(max=(bus - 1) % 100)
    parent[parent == bus] = 0
    trunk = np.flatnonzero(parent == 0)  # these hang on each other, so that no bus is a hub
    parent[trunk[1:]] = bus[trunk[(np.arange(1, len(trunk)) - 1) // 8]]
    length = np.where(np.isin(bus - 1, trunk), 0.02, random.uniform(0.1, 0.5, len(bus)))
    zero = {"r0_ohm_per_km": 0.6, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 6.0}
    pp.create_lines_from_parameters(net, parent, bus, length, 0.2, 0.12, 10.0, 0.4, **zero)
    loads = {"bus": bus, "scaling": 1.0, "in_service": True, "type": "wye"}
    for phase in PHASES:
        loads[f"p_{phase}_mw"] = random.uniform(0, 1e-3, len(bus))
        loads[f"q_{phase}_mvar"] = 0.3 * loads[f"p_{phase}_mw"]
    net.asymmetric_load = pd.DataFrame(loads)
    return net


def memory(args):
    """A new process reads the net, and makes one estimate with its tables."""
    net = large_grid(5000 if args.quick else 50_000)
    for plan, flows in (("V, P and Q at all buses", 0), ("and at both ends of all lines", 1)):
        std = {"v_std_pu": V_STD, "power_std_mw": 1e-4}
        rse.simulate_measurements(net, model="3ph", flows=flows, gross_errors=20, seed=0, **std)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "net.pkl").write_bytes(pickle.dumps(net))
            print(f"{len(net.bus)} buses, {len(net.measurement)} rows ({plan}):", flush=True)
            subprocess.run([sys.executable, __file__, "--one", path], check=True)


def one_estimate(path):
    net, began = pickle.loads(path.read_bytes()), time.process_time()
    converged = pp.estimate(net, "ltsr", model="3ph")
    spent = time.process_time() - began
    status = Path("/proc/self/status")  # getrusage would count the parent's memory too
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if status.exists():
        peak = int(status.read_text().split("VmHWM:")[1].split()[0])
    off = (net.res_bus_3ph_est - net.res_bus_3ph).filter(regex="^vm").abs().max().max()
    print(
        f"  ltsr: {converged}, {spent:.1f} s, {peak * 1024 / 1e9:.2f} GB, |V| off by {off:.1e} pu"
    )


def main():
    parts = {"speed": speed, "reversed": reversed_meters, "day": day, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="fewer trials and a smaller grid")
    parser.add_argument("--cache", type=Path, help="keep the day's power flows in this folder")
    parser.add_argument("--one", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.one:
        one_estimate(args.one)
        return
    for name in args.parts:
        print(f"== {name}: {parts[name].__doc__}", flush=True)
        parts[name](args)


if __name__ == "__main__":
    main()

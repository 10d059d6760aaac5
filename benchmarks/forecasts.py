"""Distribution grids that are metered at the substation alone: errors and intervals.

The true loads are 60 % of the net's, each with 20 % scatter, which the generators have too.
Errors are root mean squares, as shares of those of a power flow of the net. Run with --quick for
two grids and few trials.
"""

import argparse
import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

import pp_robust_se as rse

GRIDS = """mv_oberrhein 1-LV-rural3--0-sw 1-MV-rural--0-sw 1-MV-semiurb--0-sw 1-MV-urban--0-sw
1-MV-comm--0-sw 1-LV-rural1--0-sw 1-LV-semiurb4--0-sw 1-LV-urban6--0-sw"""


def true_state(net, random, level=0.6, generation=1.0, scatter=0.2):
    """Solve a copy whose loads and generators are at some share of the net's, with scatter."""
    truth = copy.deepcopy(net)
    for table, share in (("load", level), ("sgen", generation)):
        truth[table]["scaling"] *= share * (1 + scatter * random.standard_normal(len(net[table])))
    pp.runpp(truth, numba=False)
    return truth


def substation_meters(truth, random, heads="pq"):
    """Read the busbars' voltage, P and Q of the transformers, and `heads` of each feeder."""
    rows = []
    for label, bus in truth.trafo["lv_bus"].items():
        rows.append(("v", "bus", bus, None, truth.res_bus.at[bus, "vm_pu"], 0.002))
        rows += _flow(truth, "trafo", label, "lv", "pq")
    joined = pp.topology.create_nxgraph(truth, include_lines=False, include_trafos=False)
    busbars = {
        bus for lv in truth.trafo["lv_bus"] for bus in pp.topology.connected_component(joined, lv)
    }
    for side in ("from", "to"):
        for label in truth.line.index[truth.line[f"{side}_bus"].isin(busbars)]:
            rows += _flow(truth, "line", label, side, heads)
    names = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]
    table = pd.DataFrame(rows, columns=names).assign(name=None)
    table["value"] += table["std_dev"] * random.standard_normal(len(table))
    return table


def _flow(truth, table, label, side, types):
    """Meters of 1 % of the flow, and no better than at a hundredth of the transformer's rating."""
    result, least = truth[f"res_{table}"].loc[label], 0.01 * truth.trafo["sn_mva"].min()
    p, q, i = (result[name.format(side)] for name in ("p_{}_mw", "q_{}_mvar", "i_{}_ka"))
    std_dev = 0.01 * max(np.hypot(p, q), least)
    per_mva = 1 / (np.sqrt(3) * truth.bus.at[truth[table].at[label, f"{side}_bus"], "vn_kv"])
    readings = {"p": (p, std_dev), "q": (q, std_dev), "i": (i, std_dev * per_mva)}
    return [(kind, table, label, side, *readings[kind]) for kind in types]


def af_wls(net):
    """Return the line currents of pandapower's load allocation, or NaN where it fails."""
    net = copy.deepcopy(net)
    for table in ("load", "sgen"):  # it reads no scaling, and needs a type for every element
        net[table][["p_mw", "q_mvar"]] = net[table][["p_mw", "q_mvar"]].mul(
            net[table].scaling, axis=0
        )
        net[table]["scaling"] = 1.0
    net.load["type"] = "load"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            outcome = pp.estimate(net, algorithm="af-wls")
        except Exception:
            outcome = False
    success = outcome["success"] if isinstance(outcome, dict) else outcome
    return net.res_line_est["i_ka"] if success else np.nan * net.line["length_km"]


def compare(net, trials, heads="pq", generation=1.0, peer=True, algorithm="ltsr", seed=0):
    """Return the errors as shares of the power flow's, and how often the intervals hold."""
    random, net = np.random.default_rng(seed), copy.deepcopy(net)
    net.pop("profiles", None)
    pp.runpp(net, numba=False)
    squares, held = np.zeros(5), np.zeros(2)
    for _ in range(trials):
        truth = true_state(net, random, generation=generation)
        net.measurement = substation_meters(truth, random, heads)
        assert pp.estimate(net, algorithm=algorithm, forecasts=True, uncertainty=True)
        loads, lines = net.res_load_est, net.res_line_est
        errors = [found["p_mw"] - truth.res_load["p_mw"] for found in (loads, net.res_load)]
        currents = lines["i_ka"], net.res_line["i_ka"], af_wls(net) if peer else np.nan
        errors += [found - truth.res_line["i_ka"] for found in currents]
        squares += [np.mean(error.to_numpy() ** 2) for error in errors]
        loading = lines["loading_percent"] - truth.res_line["loading_percent"]
        held += [
            np.mean(abs(errors[0]) <= 1.96 * loads["p_std_mw"]),
            np.mean(abs(loading) <= 1.96 * lines["loading_std_percent"] + 1e-6),
        ]
    shares = np.sqrt(squares[[0, 2, 4]] / squares[[1, 3, 3]])
    names = ["loads", "currents", "af-wls currents", "loads held", "loadings held"]
    return dict(zip(names, [*shares, *held / trials], strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    found = {}
    for name in GRIDS.split()[: 2 if quick else None]:
        net = simbench.get_simbench_net(name) if name[0] == "1" else getattr(pn, name)()
        for heads, words in {"pq": "P and Q", "i": "ammeters", "": "none"}.items():
            found[name, words] = compare(net, 3 if quick else 10, heads)
    print(f"pp-robust-se {rse.__version__}; by grid, and by the meters at the feeders' heads")
    print(pd.DataFrame(found).T.round(3).to_string())


if __name__ == "__main__":
    main()

"""``pp-robust-se demo``: WLS, LNR and LTSR on the IEEE 39-bus grid with spoiled meters."""

from __future__ import annotations

import importlib
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandapower.networks
import pandas as pd

import pp_robust_se as rse
from pp_robust_se_cli import text
from pp_robust_se_cli.outputs import Outputs

_METHODS = {"WLS": "fast_wls", "LNR": "lnr", "LTSR": "ltsr"}
_PAIR = {"p_line_22_from": 30.0, "p_line_22_to": -30.0}
_ERRORS = _PAIR | {"q_bus_28": 40.0, "q_line_12_from": -35.0, "v_bus_2": 0.08}
_FAULTS = {"sign": 1, "scale": 1, "zero": 1, "swapped": 1, "implausible": 1}
_ORACLE = "WLS, told the bad rows"


def run(args: Namespace) -> int:
    """Spoil five readings, and print what each method makes of them."""
    if args.live:
        return importlib.import_module("pp_robust_se_cli.demo_live").run(args)
    with Outputs(args) as outputs:
        if sys.stderr.isatty():
            print(
                "The first run compiles the numerical core, which takes a while.", file=sys.stderr
            )
        net = pandapower.networks.case39()
        rse.simulate_measurements(net, seed=0)
        planted = net.measurement["name"].map(_ERRORS)
        net.measurement["value"] += planted.fillna(0.0)
        with warnings.catch_warnings():  # that WLS fits poorly is the point
            warnings.simplefilter("ignore", rse.EstimationWarning)
            results = {title: rse.Estimator(net, name).run() for title, name in _METHODS.items()}
        sound = net.measurement["value"].where(planted.isna())
        oracle = rse.Estimator(net, "fast_wls").run(sound)
        if args.plot:
            _draw(net, results, outputs.new_figure(11, 4.8))
    print(
        f"The IEEE 39-bus grid has {len(planted)} noisy meters, and {len(_ERRORS)} are spoiled.\n"
        f"{' and '.join(_PAIR)} conform: they agree on the same wrong flow.",
        _verdicts(net.measurement, planted, results),
        _scores(net, planted, results | {_ORACLE: oracle}),
        "WLS   weighted least squares, with no test for bad data\n"
        "LNR   WLS, removing the largest normalized residual until the fit is good\n"
        'LTSR  least trimmed squares with agreement remover: pp.estimate(net, algorithm="ltsr")',
        _field_faults(),
        *([outputs.summary()] if args.plot else []),
        sep="\n\n",
    )
    return 0


def _field_faults() -> str:
    """Meter the grid thinly, give it the faults of real meters, and list what LTSR calls them."""
    net = pandapower.networks.case39()
    rse.simulate_measurements(net, plan="field", meter_faults=_FAULTS, seed=0)
    found = rse.Estimator(net, "ltsr", zero_injection="auto").run().measurements
    rows = net.measurement.join(found).query("planted != '' or fault != ''")
    lines = [
        [row.name, f"{row.value:.5g}", f"{row.estimate:.5g}", row.planted or "none", row.fault]
        for row in rows.itertuples()
    ]
    return (
        f"With only {len(found)} meters, and faults as they occur in the field, LTSR names each:\n"
        + text.table(["meter", ">reading", ">estimate", "true fault", "found"], lines)
    )


def _verdicts(meters: pd.DataFrame, planted: pd.Series, results: dict[str, rse.Result]) -> str:
    status = pd.DataFrame({title: result.status for title, result in results.items()})
    words = status.replace({"ok": "kept", "bad": "rejected"})
    accused = planted.isna() & (status != "ok").any(axis=1)
    rows = [
        [
            meters.at[row, "name"],
            "none" if accused[row] else f"{planted[row]:+g} {text.unit(meters.loc[row])}",
            *words.loc[row],
        ]
        for row in [*planted.dropna().index, *meters.index[accused]]
    ]
    return text.table(["meter", ">true error", *results], rows)


def _scores(net: Any, planted: pd.Series, results: dict[str, rse.Result]) -> str:
    spoiled, columns = planted.notna().to_numpy(), []
    for title, result in results.items():
        rejected = result.status == ("unused" if title == _ORACLE else "bad")
        vm, va = (_error(net, result, quantity) for quantity in ("vm_pu", "va_degree"))
        found = f"{(rejected & spoiled).sum()} of {spoiled.sum()}"
        lost = (rejected & ~spoiled).sum()
        columns.append([found, lost, f"{abs(vm).max():.5f}", f"{abs(va).max():.3f}"])
    titles = [
        "bad meters rejected",
        "good meters rejected",
        "largest |V| error (pu)",
        "largest angle error (deg)",
    ]
    rows = list(zip(titles, *columns, strict=True))
    return text.table(["", *(f">{title}" for title in results)], rows)


def _error(net: Any, result: rse.Result, quantity: str) -> Any:
    return getattr(result, quantity) - net.res_bus[quantity].to_numpy()


def _draw(net: Any, results: dict[str, rse.Result], figure: Any) -> None:
    axes = figure.subplot_mosaic([["grid", "vm_pu"], ["grid", "va_degree"]])
    results["LTSR"].write(net)
    rse.plot.grid(net, axes["grid"]).set_title("The meters that LTSR rejects")
    buses = np.asarray(net.bus.index)
    for quantity, label in (("vm_pu", "|V| error (pu)"), ("va_degree", "angle error (degrees)")):
        ax = axes[quantity]
        for title, shift, color in (("WLS", -0.2, "#E69F00"), ("LTSR", 0.2, "#0072B2")):
            error = abs(_error(net, results[title], quantity))
            ax.bar(buses + shift, error, 0.4, color=color, label=title)
        ax.set_ylabel(label)
        ax.spines[["top", "right"]].set_visible(False)
    axes["vm_pu"].set_title("Error against the true state")
    axes["vm_pu"].margins(y=0.3)
    axes["vm_pu"].legend(frameon=False, loc="upper center", ncols=2)
    axes["va_degree"].set_xlabel("bus")

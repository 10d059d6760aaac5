"""``pp-robust-se simulate``: a measurement file to start from."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pp_robust_se as rse
from pp_robust_se.grid.states import Change, apply_changes
from pp_robust_se_cli import text
from pp_robust_se_cli.inputs import given, meter_model, read_case
from pp_robust_se_cli.outputs import check_targets, csv_writer, write_together

_FRAME_RATE_HZ = 30.0


def run(args: Namespace) -> int:
    """Write the readings. All else goes to standard error if they go to standard output."""
    target = args.out or _default_target(args.case)
    targets = [path for path in (target, args.series) if path is not None]
    check_targets(targets, [Path(args.case)])
    if len(set(map(os.path.realpath, targets))) < len(targets):
        raise rse.EstimationError(f"The meters and the series cannot both go to {target}.")
    for path in targets:
        if path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".m", ".mat", ".json"):
            raise rse.EstimationError(f"simulate writes CSV, so {path} should end in .csv.")

    net = read_case(args)
    _vary_loads(net, args)
    power_std = fitting_power_std(net) if args.power_std is None else args.power_std
    spoiled = _simulate(net, args, power_std)
    rows = net.measurement
    lines = [
        f"Wrote {text.counted(len(rows), 'reading')} of {args.case} to "
        f"{target or 'standard output'}"
        + (
            "."
            if args.field or args.substation
            else f" (std_dev {args.v_std:g} pu and {power_std:g} MW)."
        )
    ]
    if len(spoiled):
        names = text.some(text.meter_names(rows.loc[spoiled]), 20)
        lines.append(f"Spoiled {text.counted(len(spoiled), 'reading')}: {names}")
    for table, element, parameter, was, true in _planted(net):
        lines.append(f"In the grid, {table} {element} has {parameter} {true:g}, not {was:g}.")
    if "phase" in rows:
        lines.append("They read single phases: estimate with --model 3ph.")
    elif args.substation:
        lines.append("They are at the substation alone: estimate with --forecasts.")
    elif not rse.observability(net, **({"zero_injection": "auto"} if args.field else {})):
        lines.append("These meters leave the net unobservable: see 'pp-robust-se analyze'.")
    elif args.field:
        lines.append("They count on the buses without load: estimate with --zero-injection auto.")
    writers = {} if target is None else {target: csv_writer(rows, index=False)}
    if args.series is not None:
        writers[args.series] = csv_writer(_series(net, args))
        lines.append(f"Wrote {text.counted(args.frames, 'frame')} to {args.series}.")
    lines += write_together(writers, keep=True)
    if target is None:
        rows.to_csv(sys.stdout, index=False, lineterminator="\n")
    print(*lines, sep="\n", file=sys.stderr if target is None else sys.stdout)
    return 0


def _vary_loads(net: Any, args: Namespace) -> None:
    if not (0 <= args.load_factor < np.inf and 0 <= args.scatter < 1):
        raise rse.EstimationError(
            "--load-factor must be 0 or more, and --scatter from 0 to below 1."
        )
    if args.load_factor != 1 or args.scatter:
        own = np.random.default_rng(args.seed + 2).standard_normal(len(net.load))
        net.load["scaling"] *= args.load_factor * (1 + args.scatter * own)


def _planted(net: Any) -> list[Any]:
    return list(net.planted_model.itertuples(index=False)) if "planted_model" in net else []


def _default_target(case: str) -> Path | None:
    if not sys.stdout.isatty():
        return None
    target = Path(f"{Path(case).stem}_measurements.csv")
    if os.path.lexists(target):
        raise rse.EstimationError(f"{target} exists. To replace it, pass --out {target}.")
    return target


def fitting_power_std(net: Any) -> float:
    """Return 2 % of a typical load or generator, to one digit, and at most 1 MW."""
    tables = ("load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen")
    sizes = pd.concat([net[name].filter(regex="^p_([abc]_)?mw$").sum(axis=1) for name in tables])
    sizes = sizes[sizes != 0].abs()
    typical = sizes.median() if len(sizes) else (net.bus["vn_kv"].median() / 20) ** 2
    return min(float(f"{0.02 * typical:.1g}"), 1.0)


def fitting_i_std(net: Any, power_std: float) -> float:
    """Return the current of that power at a typical voltage, in kA and to one digit."""
    return float(f"{power_std / (np.sqrt(3) * net.bus['vn_kv'].median()):.1g}")


def _simulate(net: Any, args: Namespace, power_std: float) -> pd.Index:
    if isinstance(args.pmus, str) and args.pmus != "auto":
        raise rse.EstimationError(f"--pmus takes buses such as 2,6,9, or auto, not {args.pmus!r}.")
    i_std = fitting_i_std(net, power_std) if args.i_std is None else args.i_std
    shares: dict[str, Any] = dict.fromkeys(
        ("voltages", "injections", "flows"), 0 if args.smart_meters else 1
    )
    spoiled = rse.simulate_measurements(
        net,
        **(shares | given(args, *shares, "currents", "smart_meters")),
        model="3ph" if args.smart_meters else args.model,
        plan="substation" if args.substation else "field" if args.field else "shares",
        ends=args.ends,
        v_std_pu=args.v_std,
        power_std_mw=power_std,
        i_std_ka=i_std,
        pmus=rse.place_pmus(net, time_limit=10.0) if args.pmus == "auto" else args.pmus,
        pmu_i_std_ka=i_std / 2,
        meters=meter_model(args) or (rse.MeterModel() if args.fault else None),
        faults=args.fault,
        noise=not args.no_noise,
        gross_errors=args.gross_errors,
        meter_faults=dict(args.meter_fault) if args.meter_fault else None,
        model_errors=dict(args.model_error or ()),
        seed=args.seed,
    )
    if not len(net.measurement):
        raise rse.EstimationError("These shares leave no meter. Raise one, or add --pmus.")
    return spoiled


def _series(net: Any, args: Namespace) -> pd.DataFrame:
    if not args.frames:
        raise rse.EstimationError("--frames must be at least 1.")
    apply_changes(net, [Change._make([*row[:3], row.true]) for row in _planted(net)])
    usual = 30 if args.pmus else 1
    scan_every = usual if args.scan_every is None else args.scan_every
    frames = rse.simulate_series(
        net,
        np.linspace(1, 1 + args.load_change, args.frames),
        scan_every=scan_every,
        noise=not args.no_noise,
        seed=args.seed + 1,
    ).frames.to_numpy(copy=True)
    scans, dead = frames[::scan_every], np.isnan(frames[0])  # a planted outage's meters read zero
    noise = np.random.default_rng(args.seed + 3).standard_normal((len(scans), dead.sum()))
    scans[:, dead] = 0.0 if args.no_noise else noise * net.measurement["std_dev"].to_numpy()[dead]
    seconds = pd.Index(np.round(np.arange(args.frames) / _FRAME_RATE_HZ, 4), name="time")
    return pd.DataFrame(frames, seconds, text.meter_names(net.measurement))

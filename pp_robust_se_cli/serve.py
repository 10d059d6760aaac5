"""``pp-robust-se serve``: play simulated PMUs, or a recording."""

from __future__ import annotations

import contextlib
import math
import shlex
import tempfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

import pp_robust_se as rse
from pp_robust_se.live.playback import Recording, play_simulation
from pp_robust_se.live.simulation import Fault, SimulatedPmus, name_channels
from pp_robust_se_cli import text
from pp_robust_se_cli.inputs import read_case, read_metered_case
from pp_robust_se_cli.live import stop_on_signals
from pp_robust_se_cli.outputs import check_targets
from pp_robust_se_cli.simulate import fitting_i_std, fitting_power_std
from pp_se_adapters import write_csv
from pp_se_adapters.c37118.configuration import Configuration
from pp_se_adapters.c37118.recording import is_recording
from pp_se_adapters.c37118.server import Server


def run(args: Namespace) -> int:
    """Send frames until Ctrl-C, or until a recording ends."""
    with ExitStack() as stack:
        if is_recording(args.case):
            _play_recording(args, stack)
        else:
            _play_case(args, stack)
    return 0


def _play_recording(args: Namespace, stack: ExitStack) -> None:
    if args.measurements or args.pmus or args.meters or args.scans or args.fault:
        raise rse.EstimationError(
            f"{args.case} is a recording, which is played as it is. MEASUREMENTS, --pmus, "
            "--meters, --scans and --fault are for a case."
        )
    recording = Recording(args.case)
    streams = [(stream.configuration, stream.announcement) for stream in recording.streams]
    servers = listen(streams, args, stack)
    stop = stack.enter_context(stop_on_signals())
    print("It plays when a client asks for data. Ctrl-C ends it.", flush=True)
    recording.play(servers, stop, args.duration, args.loop)


def _play_case(args: Namespace, stack: ExitStack) -> None:
    targets = [path for path in (args.meters, args.scans) if path is not None]
    check_targets(targets, [Path(path) for path in (args.case, args.measurements) if path])
    if args.measurements and (args.pmus or args.meters):
        raise rse.EstimationError("--pmus and --meters make a meter table, but one is given.")
    net = read_metered_case(args) if args.measurements else add_pmus(read_case(args), args)
    pmus = simulated_pmus(net, args)
    if args.meters:
        _write_meters(net.measurement.assign(value=math.nan), args.meters)
    write_scan = _scan_writer(net, pmus, args) if args.scans else None
    servers = listen([(configuration, None) for configuration in pmus.configurations], args, stack)
    stop = stack.enter_context(stop_on_signals())
    if table := args.meters or args.measurements:
        words = ["pp-robust-se", "live", args.case, table, "--source", *(s.url for s in servers)]
        words += ["--scans", args.scans] if args.scans else []
        print(f"Estimate with: {shlex.join(map(str, words))}")
    else:
        print("Add --meters FILE to write the table that 'pp-robust-se live' needs.")
    print("Ctrl-C ends it.", flush=True)
    play_simulation(pmus, servers, stop, args.duration, write_scan)


def add_pmus(net: Any, args: Namespace) -> Any:
    """Give a net the meter table that --pmus and --scans ask for."""
    buses = args.pmus or "auto"
    if isinstance(buses, str):
        if buses not in ("auto", "all"):
            raise rse.EstimationError(
                f"--pmus takes buses such as 2,6, auto or all, not {buses!r}."
            )
        buses = net.bus.index if buses == "all" else rse.place_pmus(net, time_limit=10.0)
    scada, power_std = float(args.scans is not None), fitting_power_std(net)
    plan: dict[str, Any] = {"voltages": scada, "injections": scada, "flows": scada, "ends": "one"}
    plan |= {"power_std_mw": power_std, "pmu_i_std_ka": fitting_i_std(net, power_std) / 2}
    rse.simulate_measurements(net, pmus=buses, noise=False, **plan)
    name_channels(net.measurement)
    return net


def simulated_pmus(net: Any, args: Namespace) -> SimulatedPmus:
    """Prepare the PMUs of a net's table."""
    return SimulatedPmus(
        net,
        range(args.idcode, args.idcode + args.streams),
        rate=args.rate,
        form=args.format,
        offset_hz=args.frequency_offset,
        swing=args.load_swing,
        faults=[Fault(*fault) for fault in args.fault],
        seed=args.seed,
    )


def listen(
    streams: Sequence[tuple[Configuration, bytes | None]], args: Namespace, stack: ExitStack
) -> list[Server]:
    """Open a server for each stream, and say where."""
    servers = []
    for number, (configuration, announcement) in enumerate(streams):
        place = args.host, args.port and args.port + number, args.protocol, args.data_port
        servers.append(stack.enter_context(Server(configuration, *place, announcement)))
        pmus, phasors = len(configuration.stations), len(configuration.channels())
        what = f"{text.counted(pmus, 'PMU')} with {text.counted(phasors, 'phasor')}"
        print(f"Serving {what}, {1 / configuration.period:g} frames a second, at {servers[-1].url}")
    return servers


def _write_meters(table: pd.DataFrame, path: Path) -> None:
    """Write the table, unless it is there. Another file of that name may be someone's work."""
    if not path.exists():
        return write_csv(table, path, index=False)
    with tempfile.TemporaryDirectory() as folder:
        write_csv(table, ours := Path(folder) / "meters.csv", index=False)
        if ours.read_bytes() != path.read_bytes():
            raise rse.EstimationError(
                f"{path} holds another table. Remove it, or name another file."
            )


def _scan_writer(net: Any, pmus: SimulatedPmus, args: Namespace) -> Callable[[int, float], None]:
    """Return what replaces the file of scans, when one is due."""
    names, due = pd.Index(text.meter_names(net.measurement)), 0.0

    def scan(stamp: int) -> pd.DataFrame:
        time = pd.Index([pd.Timestamp(1000 * stamp, tz="UTC").isoformat()], name="time")
        return pd.DataFrame([pmus.scan(stamp)], time, names).dropna(axis=1)

    if not len(columns := scan(0).columns):
        raise rse.EstimationError("--scans needs meters without a channel, but the table has none.")
    if args.scans.exists():
        head = args.scans.read_bytes().decode("utf-8-sig", "replace").splitlines()
        if len(head) > 2 or head[:1] not in ([], [",".join(["time", *columns])]):
            raise rse.EstimationError(
                f"{args.scans} is no scan of these meters. Name another file."
            )

    def write(stamp: int, seconds: float) -> None:
        nonlocal due
        if seconds >= due:
            # On Windows a file cannot be replaced while it is read. The next frame tries again.
            with contextlib.suppress(rse.EstimationError) if due else contextlib.nullcontext():
                write_csv(scan(stamp), args.scans)
                due = seconds + args.scan_every

    return write

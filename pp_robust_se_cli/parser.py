"""The arguments of all subcommands. This imports only the standard library."""

from __future__ import annotations

import importlib.util
import re
import runpy
from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import Any, NoReturn

from pp_robust_se_cli import stream_arguments, values

_CASE = "a MATPOWER, pandapower, PSS/E, UCTE or CGMES file, or a built-in net such as case39"
_METERS = "a CSV, xlsx or Parquet file with the columns of net.measurement"


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> ArgumentParser:
    """Return the parser. Each subcommand is run by the module of its name."""
    parser = _Parser(prog="pp-robust-se", description="Robust power system state estimation.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, purpose in (
        ("demo", _demo, "compare WLS, LNR and LTSR on a grid with spoiled meters"),
        ("simulate", _simulate, "make a measurement file from a power flow"),
        ("estimate", _estimate, "estimate the state, and name the bad meters"),
        ("analyze", _analyze, "find what the meters cannot see or check, and where to add some"),
        ("track", _track, "estimate every instant of a series file"),
        ("live", _live, "estimate every instant that PMUs send over IEEE C37.118"),
        ("serve", _serve, "play simulated PMUs, or a recording, over IEEE C37.118"),
    ):
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(name, help=purpose, description=description)
        add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _library() -> Path:
    """Find the estimator's folder. Importing from it would load pandapower."""
    spec = importlib.util.find_spec("pp_robust_se")
    assert spec and spec.origin
    return Path(spec.origin).parent


def _methods() -> str:
    registry = runpy.run_path(str(_library() / "methods" / "registry.py"))["REGISTRY"]
    return "; ".join(f"{name}: {purpose}" for name, (_, purpose) in registry.items())


def _version() -> str:
    source = (_library() / "__init__.py").read_text("utf-8")
    found = re.search(r'^__version__ = "(.+)"', source, re.MULTILINE)
    return found[1] if found else "unknown"


def _estimate(parser: ArgumentParser) -> None:
    _inputs(parser)
    _outputs(parser)
    method = _method(parser, "ltsr, or dwls with a meter model")
    method.add_argument(
        "--uncertainty", action="store_true", help="add standard deviations to the tables"
    )
    _meter_model(parser)


def _track(parser: ArgumentParser) -> None:
    add = _inputs(parser).add_argument
    parser.add_argument(
        "series",
        metavar="SERIES",
        type=Path,
        help="a historian's export (CSV, xlsx or Parquet), or a recording of PMUs",
    )
    add("--every", metavar="STEP", help="put the readings on instants this far apart, as in 15min")
    add("--hold", metavar="AGE", help="carry a value that is stored on change up to this age: 1h")
    _series_form(add)
    _outputs(parser)
    parser.add_argument(
        "--keep",
        type=values.column,
        action="append",
        default=[],
        metavar="TABLE.COLUMN",
        help="also write this result over time, such as res_line.loading_percent",
    )
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="workers; -1: all cores")
    _method(parser, "hybrid_wlav if there are phasors, else ltsr")
    _meter_model(parser)


def _series_form(add: Any) -> None:
    add("--timezone", metavar="ZONE", help="of the series' clock, such as Europe/Berlin or UTC-5")
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02 is the first of February")
    add("--time-format", metavar="FORMAT", help="for strptime; or seconds, unix, unix_ms or excel")
    add("--ignore-unknown", action="store_true", help="leave out tags that name no meter")


def _live(parser: ArgumentParser) -> None:
    _series_form(_inputs(parser, optional=("case", "measurements")).add_argument)
    stream_arguments.add_live(parser)
    _method(parser, "direct_phasor, or hybrid_wlav with --scans")


def _serve(parser: ArgumentParser) -> None:
    parser.epilog = (
        "CASE may also be a recording: raw frames, a pcap, or a folder of live --record."
    )
    _inputs(parser, optional=("measurements",))
    stream_arguments.add_serve(parser)


def _demo(parser: ArgumentParser) -> None:
    _plot(parser)
    stream_arguments.add_demo(parser)


def _analyze(parser: ArgumentParser) -> None:
    _inputs(parser)
    _outputs(parser)
    _zero_injection(parser)
    parser.add_argument("--model", choices=("ac", "dc"), help="dc analyses only the angles")
    add = parser.add_argument_group("planning").add_argument
    add(
        "--goal",
        choices=("observable", "no_critical", "no_critical_sets"),
        help="suggest meters for this goal only (default: for each that is not met)",
    )
    add("--existing-pmus", type=values.buses, default=[], metavar="BUSES", help="such as 2,6")
    add("--survive-loss", action="store_true", help="place PMUs so that any one may fail")
    add(
        "--time-limit",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="of the search for the fewest PMUs (default: 10)",
    )
    add("--no-planning", action="store_true", help="suggest no meters and place no PMUs")


def _simulate(parser: ArgumentParser) -> None:
    _case(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="the CSV file (default: standard output; on a terminal, CASE_measurements.csv)",
    )
    add = parser.add_argument_group("meters").add_argument
    for flag, default, what in (
        ("--voltages", 1.0, "buses with a voltmeter"),
        ("--injections", 1.0, "buses with P and Q meters"),
        ("--flows", 1.0, "branches with P and Q meters"),
        ("--currents", 0.0, "branches with an ammeter"),
    ):
        words = f"share of the {what} (default: {default:g})"
        add(flag, type=float, metavar="SHARE", help=words)
    add("--model", choices=("ac", "3ph"), default="ac", help="3ph reads each phase")
    add(
        "--smart-meters",
        type=float,
        metavar="SHARE",
        help="of the customers with a meter on their own phases; implies 3ph, and no other meters "
        "unless their shares are given",
    )
    add("--field", action="store_true", help="meter thinly, as utilities do, not by shares")
    add("--substation", action="store_true", help="meter only there; estimate with --forecasts")
    add("--ends", choices=("both", "one"), default="both", help="where a branch is metered")
    add("--pmus", type=values.word_or_buses, default=[], metavar="BUSES", help="2,6,9 or auto")
    add = parser.add_argument_group("true loads, where they are not the net's").add_argument
    add("--load-factor", type=float, default=1.0, metavar="SHARE", help="on all (default: 1)")
    add("--scatter", type=float, default=0.0, metavar="SHARE", help="of each load, such as 0.2")
    add = parser.add_argument_group("errors").add_argument
    add("--v-std", type=float, default=0.004, metavar="PU", help="of |V| (default: 0.004)")
    add("--power-std", type=float, metavar="MW", help="of P and Q (default: to fit the loads)")
    add("--i-std", type=float, metavar="KA", help="of currents (default: to fit --power-std)")
    add("--no-noise", action="store_true", help="write exact readings")
    add("--gross-errors", type=float, default=0, metavar="N", help="rows to spoil, or their share")
    add(
        "--meter-fault",
        type=values.option,
        action="append",
        metavar="KIND=N",
        help="sign, scale, zero, swapped, implausible, station or stale; can be repeated",
    )
    add(
        "--model-error",
        type=values.option,
        action="append",
        metavar="KIND=N",
        help="read a grid that differs from the case: open, closed, coupler, outage, tap, shunt or "
        "reactance, or a true value as in trafo.2.tap_pos=3; can be repeated",
    )
    add("--seed", type=values.count, default=0, metavar="N", help="(default: 0)")
    _meter_model(parser).add_argument(
        "--fault",
        type=values.fault,
        action="append",
        metavar="KIND:PLACE:ERROR[:PHASES]",
        help="a faulty transformer, as in vt:12:0.2 or ct:line:3:from:-0.2:ABC; can be repeated",
    )
    add = parser.add_argument_group("a series to track").add_argument
    add("--series", type=Path, metavar="FILE", help="also write frames, 30 a second, to this file")
    add("--frames", type=values.count, default=90, metavar="N", help="(default: 90)")
    add(
        "--scan-every",
        type=values.count,
        metavar="N",
        help="frames from one SCADA scan to the next (default: 30 with PMUs, else 1)",
    )
    add(
        "--load-change",
        type=float,
        default=0.05,
        metavar="SHARE",
        help="of all loads from the first frame to the last (default: 0.05)",
    )


def _case(parser: ArgumentParser, nargs: Any = None) -> None:
    parser.add_argument("case", metavar="CASE", nargs=nargs, help=_CASE)
    parser.add_argument("--dcline", action="store_true", help="include a MATPOWER case's DC lines")


def _inputs(parser: ArgumentParser, optional: tuple[str, ...] = ()) -> Any:
    _case(parser, "?" if "case" in optional else None)
    nargs: Any = "?" if "measurements" in optional else None
    parser.add_argument(
        "measurements", metavar="MEASUREMENTS", nargs=nargs, type=Path, help=_METERS
    )
    group = parser.add_argument_group("reading, where a file does not show it")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument(
        "--sheet",
        action="append",
        default=[],
        metavar="NAME",
        help="the worksheet; repeat it if the meters and the series each need one",
    )
    group.add_argument(
        "--quality",
        type=lambda codes: codes.split(","),
        metavar="CODES",
        help="the quality codes that are good, such as 0 or 192,64; or ignore",
    )
    return group


def _outputs(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the tables there, as CSV")
    _plot(parser)
    parser.add_argument(
        "--top", type=values.count, default=10, metavar="N", help="lines per list; 0: all"
    )


def _plot(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        nargs="?",
        const=True,
        type=values.picture,
        metavar="FILE",
        help="save a picture (default: COMMAND.png); needs matplotlib",
    )


def _zero_injection(parser: Any) -> None:
    parser.add_argument(
        "--zero-injection",
        type=values.word_or_buses,
        metavar="BUSES",
        help="buses with exactly no injection: such as 6,7, or auto for all with nothing attached",
    )


def _method(parser: ArgumentParser, default: str) -> Any:
    group = parser.add_argument_group("method")
    group.add_argument(
        "-a", "--algorithm", metavar="NAME", help=f"{_methods()} (default: {default})"
    )
    group.add_argument(
        "-o",
        "--option",
        type=values.option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any option of the method, as in -o threshold=4 -o model=dc",
    )
    group.add_argument(
        "--model",
        dest="option",
        type=lambda word: ("model", word),
        action="append",
        metavar="NAME",
        help="ac (default), dc, or 3ph to estimate each phase",
    )
    group.add_argument(
        "--forecasts",
        dest="option",
        nargs="?",
        const=("forecasts", True),
        type=lambda share: values.option(f"forecasts={share}"),
        action="append",
        metavar="SHARE",
        help="use the net's loads and generation, with this scatter (default: 0.2)",
    )
    _zero_injection(group)
    group.add_argument(
        "--unobservable", choices=("raise", "skip"), help="skip estimates what can be seen"
    )
    return group


def _meter_model(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("meter model: the instrument transformers")
    add = group.add_argument
    add("--vt-class", metavar="CLASS", help="IEC accuracy class of the VTs (default: 0.5)")
    add("--ct-class", metavar="CLASS", help="and of the CTs (default: 0.5)")
    add("--vt-std", type=float, metavar="SHARE", help="or a VT's relative error: 0.01 is 1 %%")
    add("--ct-std", type=float, metavar="SHARE", help="a CT's relative error")
    add("--angle-std-degree", type=float, metavar="DEGREES", help="the phase error")
    return group

"""The net, its meters and the method that the arguments name."""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
import inspect
import os
import random
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks

import pp_robust_se as rse
from pp_robust_se_cli.meter_lines import MeterLines
from pp_se_adapters.errors import NoTableError
from pp_se_adapters.grids.cgmes import read_cgmes
from pp_se_adapters.grids.psse import read_psse
from pp_se_adapters.grids.ucte import read_ucte
from pp_se_adapters.tables.measurements import read_with_lines
from pp_se_adapters.tables.table import file_kind

_CHUNK_CELLS = 2_000_000
_KINDS = (
    "a MATPOWER .m or .mat file, a pandapower .json file, a PSS/E .raw file, a UCTE .uct file, a "
    "CGMES .zip or .xml file or directory, or the name of a built-in net"
)


def read_case(args: Namespace) -> Any:
    """Return the net of CASE."""
    path = Path(args.case)
    suffix = path.suffix.lower()
    if suffix in (".m", ".mat"):
        return rse.read_matpower(path, dcline=args.dcline, encoding=vars(args).get("encoding"))
    if args.dcline:
        raise rse.EstimationError(f"--dcline is for MATPOWER files, and {args.case} is none.")
    if suffix == ".json":
        return _read_json(path)
    if suffix == ".raw":
        return read_psse(path, vars(args).get("encoding"))
    if suffix in (".uct", ".ucte"):
        return read_ucte(path, vars(args).get("encoding"))
    builders = built_in_nets()
    if args.case in builders:
        return _build(builders[args.case])
    if suffix in (".zip", ".xml", ".rdf") or path.is_dir():
        return read_cgmes(path)
    if suffix or os.path.exists(path):
        raise rse.EstimationError(f"{args.case} is not a case. CASE must be {_KINDS}.")
    files = [name for end in (".m", ".mat", ".json") if os.path.isfile(name := args.case + end)]
    close = [name for name in builders if args.case.lower() in name.lower()][:3]
    close = files or close or difflib.get_close_matches(args.case.lower(), builders, cutoff=0.5)
    guess = f"Did you mean {' or '.join(close)}? " if close else ""
    raise rse.EstimationError(
        f"There is no built-in net {args.case!r}. {guess}CASE must be {_KINDS}, such as case39."
    )


def built_in_nets() -> dict[str, Callable[[], Any]]:
    """Return the functions of ``pandapower.networks`` that build a net from no arguments."""
    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def _build(builder: Callable[[], Any]) -> Any:
    """Some Kerber nets draw their cables at random, but a name must always mean the same net."""
    state = random.getstate()
    random.seed(0)
    try:
        return builder()
    finally:
        random.setstate(state)


def _read_json(path: Path) -> Any:
    try:
        with open(path, encoding="utf-8-sig") as file:
            net = pp.from_json(file)
    except OSError as error:
        raise rse.FileFormatError(f"cannot be read: {error.strerror or error}.", path) from error
    except Exception as error:  # pandapower lets through whatever its decoder meets
        raise rse.FileFormatError(f"pandapower cannot read it as a net: {error}", path) from error
    if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
        raise rse.FileFormatError("it holds no net. Save one with pp.to_json.", path)
    return net


def read_metered_case(args: Namespace) -> Any:
    """Return the net of CASE with the meters of MEASUREMENTS, and note their lines in `args`."""
    net, path, series = read_case(args), args.measurements, vars(args).get("series")

    def read(sheet: str | None) -> Any:
        return read_with_lines(path, net, args.quality, args.encoding, args.decimal, sheet)

    # --sheet names the sheets of both files, so either may lack one.
    sheets = [*args.sheet, None] if series or not args.sheet else args.sheet
    if series and os.path.realpath(series) == os.path.realpath(path):
        sheets = [None, *args.sheet]
    sheet, (meters, lines) = _first_sheet(read, sheets)
    args.meter_sheet = sheet if file_kind(path) == "xlsx" else None
    args.meter_lines = MeterLines(path, meters, lines)
    if args.command == "estimate" and len(meters) and meters["value"].isna().all():
        cause = "it has no values. Add them, or pass a series to 'pp-robust-se track'."
        raise rse.FileFormatError(cause, path)
    return net


def read_frames(args: Namespace, net: Any) -> Any:
    """Return the chunks of SERIES, with all their instants as `index`, and their `columns`."""
    form = given(args, "every", "hold", "timezone", "dayfirst", "time_format", "ignore_unknown")
    form |= given(args, "quality", "encoding", "decimal")
    size = max(_CHUNK_CELLS // max(len(net.measurement), 1), 16)

    def read(sheet: str | None) -> Any:
        return rse.read_series(args.series, net, chunksize=size, sheet=sheet, **form)

    sheets = [name for name in args.sheet if name != args.meter_sheet]
    if not sheets:
        is_shared = os.path.realpath(args.series) == os.path.realpath(args.measurements)
        sheets = [None] if is_shared else [*args.sheet, None]
    elif file_kind(args.series) != "xlsx" and file_kind(args.measurements) == "xlsx":
        raise rse.FileFormatError(f"there is no sheet {sheets[0]!r} of meters.", args.measurements)
    chunks = _first_sheet(read, sheets)[1]
    if not len(chunks.index):
        raise rse.FileFormatError("it has no row below the header.", args.series)
    return chunks


def _first_sheet(read: Callable[[Any], Any], sheets: list[Any]) -> tuple[Any, Any]:
    """Return the first of the sheets that holds the wanted table, and what is read from it."""
    for sheet in sheets[:-1]:
        with contextlib.suppress(NoTableError):
            return sheet, read(sheet)
    return sheets[-1], read(sheets[-1])


def meter_model(args: Namespace) -> rse.MeterModel | None:
    """Return the instrument transformers' errors, if any were given."""
    stds = given(args, "vt_std", "ct_std", "angle_std_degree")
    if not (stds or args.vt_class or args.ct_class):
        return None
    model = rse.MeterModel.from_accuracy_classes(args.vt_class or 0.5, args.ct_class or 0.5)
    return dataclasses.replace(model, **stds)


def make_estimator(net: Any, args: Namespace, default: str) -> rse.Estimator:
    """Prepare the method, with all its options."""
    options = given(args, "zero_injection", "unobservable") | dict(args.option)
    if vars(args).get("uncertainty"):
        options["uncertainty"] = True
    if not options.keys().isdisjoint(("algorithm", "net", "self")):
        raise rse.EstimationError("-o takes a method's options. Name the method with --algorithm.")
    if (meters := meter_model(args)) is not None:
        options["meters"], default = meters, "dwls"
        if args.algorithm not in (None, "dwls"):
            raise rse.EstimationError(
                f"Only dwls uses a meter model, but --algorithm is {args.algorithm}."
            )
    return rse.Estimator(net, args.algorithm or default, **options)


def looks_for_bad_data(algorithm: str, args: Namespace) -> bool:
    """Tell whether the method tests the readings, so that finding nothing means something."""
    options = dict(args.option)
    if algorithm == "direct_phasor":
        return bool(options.get("reject_bad_data"))
    switched_off = options.get("identification") == "none" or not options.get("remove_bad_data", 1)
    return algorithm not in ("fast_wls", "gram") and not switched_off


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named arguments that have a value."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}

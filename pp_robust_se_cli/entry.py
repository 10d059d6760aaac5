"""Run a subcommand, and turn its errors and warnings into plain lines."""

from __future__ import annotations

import importlib
import io
import logging
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pp_robust_se_cli.parser import build_parser
from pp_robust_se_cli.text import printable

# The library's messages name keywords. These have a flag of their own; the rest go through -o.
_FLAGS = {
    "decimal": "--decimal",
    "encoding": "--encoding",
    "sheet": "--sheet",
    "every": "--every",
    "hold": "--hold",
    "timezone": "--timezone",
    "quality": "--quality",
    "dayfirst": "--dayfirst or --no-dayfirst",
    "time_format": "--time-format",
    "ignore_unknown": "--ignore-unknown",
    "dcline": "--dcline",
    "zero_injection": "--zero-injection",
    "unobservable": "--unobservable",
    "bus_power_includes_shunts": "-o bus_power_includes_shunts=true",
    "procedure": "-o procedure=...",
}
_METHOD_FLAGS = {"forecasts=True": "--forecasts", 'model="3ph"': "--model 3ph"}
# They also name tables and functions, which each command has in another form.
_TERMS = {
    "rse.suggest_measurements": "'pp-robust-se analyze'",
    "series.instants": "instants.csv in --out",
}
_OWN_TERMS = {
    "track": {"see res_model_est": "see model_findings.csv in --out"},
    "live": {"see res_model_est": "see model_findings-TIME.csv in --out"},
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : list of str, optional
        By default, the arguments of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for an error, 2 for wrong usage, 3 if some instants of a
        series failed, and 130 after Ctrl-C.
    """
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings(args):
            status = importlib.import_module(f"pp_robust_se_cli.{args.command}").run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    except BrokenPipeError:  # the reader has gone, as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if args.traceback:
            raise
        _say("error", _describe(error), args)
        return 1
    return int(status)


def _describe(error: Exception) -> str:
    if isinstance(error, UserWarning | ImportError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory."
    return f"Unexpected {type(error).__name__}: {error}. Add --traceback to see where."


def _say(kind: str, message: str, args: Namespace | None = None) -> None:
    if lines := getattr(args, "meter_lines", None):
        message = lines.reworded(message)
    flags = [flag for name, flag in _FLAGS.items() if re.search(rf"\b{name}=", message)]
    if (command := getattr(args, "command", "")) in ("estimate", "track"):
        flags += [flag for words, flag in _METHOD_FLAGS.items() if words in message]
    for words, own in (_TERMS | _OWN_TERMS.get(command, {})).items():
        message = message.replace(words, own)
    hint = f" (On the command line: {', '.join(flags)}.)" if flags else ""
    print(f"{kind}: {printable(message)}{hint}", file=sys.stderr)


@contextmanager
def _plain_warnings(args: Namespace) -> Iterator[None]:
    """Print each `EstimationWarning` once, and keep the libraries' own chatter out."""
    from pp_se_adapters import EstimationWarning

    told: set[str] = set()

    def show(message: Any, category: type[Warning], *place: Any, **stream: Any) -> None:
        if issubclass(category, EstimationWarning) and str(message) not in told:
            told.add(str(message))
            _say("warning", str(message), args)

    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", EstimationWarning)
            warnings.showwarning = show
            yield
    finally:
        logging.disable(level)

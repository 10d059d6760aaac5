"""Record the installed version's interface, and the files it writes, in a folder beside this one.

Run it once for each release, with that release installed and tests/ on the PYTHONPATH. Recordings
are never edited.
"""

import contextlib
import dataclasses
import inspect
import json
import warnings
from pathlib import Path

import pandapower as pp
import pandas as pd

import helpers
import pp_robust_se as rse
from pp_robust_se.methods import METHODS
from pp_robust_se_cli import main
from pp_robust_se_cli.parser import build_parser

INPUT_COMMAND = "simulate net.json --out meters.csv --pmus 3 --gross-errors 2 --series frames.csv"
INPUT_COMMAND += " --frames 4 --scan-every 2"
COMMANDS = {
    "estimate": "estimate net.json meters.csv --uncertainty",
    "analyze": "analyze net.json meters.csv",
    "track": "track net.json meters.csv frames.csv --no-progress",
}


def arguments(function):
    """Map each argument to its default, and to its position if it can be passed by one."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            place = "" if each.kind == each.KEYWORD_ONLY else f"#{position} "
            found[each.name] = place + (
                "required" if each.default is each.empty else repr(each.default)
            )
    return found


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def callables():
    found = {"pp.estimate": pp.estimate}
    for prefix, module in (("rse", rse), ("rse.plot", rse.plot), ("rse.waveforms", rse.waveforms)):
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name in ("Estimator", "MeterModel", "Result"):
        members = inspect.getmembers(getattr(rse, name), callable)
        found |= {f"rse.{name}.{key}": item for key, item in members if key[0] != "_"}
    made_by_users = ("rse.Estimator", "rse.MeterModel")
    return {
        name: arguments(item) if inspect.isroutine(item) or name in made_by_users else {}
        for name, item in found.items()
    }


def flags():
    commands = next(a.choices for a in build_parser()._actions if isinstance(a.choices, dict))
    return {
        name: {
            flag: {"choices": list(action.choices or ())}
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in commands.items()
    }


def results():
    net = helpers.mesh()
    rse.simulate_measurements(net, pmus=[1, 3], seed=0)
    tables = {}
    for algorithm in METHODS:
        pp.estimate(net, algorithm=algorithm, uncertainty=True)
        filled = [name for name in net if name.endswith("_est") and len(net[name])]
        tables[algorithm] = {name: list(net[name].columns) for name in filled}
    estimator, simulated = rse.Estimator(net), rse.simulate_series(net, [1.0], seed=0)
    series = estimator.run_series(simulated.frames)
    tables["series"] = {"instants": list(series.instants.columns)}
    tables["suggest_measurements"] = list(rse.suggest_measurements(net).columns)
    objects = [estimator, estimator.run(), series, simulated]
    objects += [rse.observability(net), rse.critical_sets(net), rse.place_pmus(net)]
    plain = (pd.DataFrame, pd.Index, list)
    attributes = {type(o).__name__: public(o) for o in objects if type(o) not in plain}
    return {"columns": tables, "attributes": attributes}


def interface():
    options = {
        name: {each.name: repr(each.default) for each in dataclasses.fields(method.options_type)}
        for name, method in METHODS.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rse.EstimationWarning)
        return {"arguments": callables(), "options": options, "flags": flags(), **results()}


if __name__ == "__main__":
    folder = Path(__file__).parent / rse.__version__
    folder.mkdir()
    with contextlib.chdir(folder):
        Path("interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
        saved = helpers.mesh(add_stdtypes=False)
        pp.to_json(saved, "net.json")
        assert main(INPUT_COMMAND.split()) == 0
        rse.read_measurements("meters.csv", saved)
        assert pp.estimate(saved, algorithm="ltsr")
        pp.to_json(saved, "net.json")
        for name, command in COMMANDS.items():
            assert main([*command.split(), "--out", name]) == 0

"""All that a release offered still works: its names, arguments, flags, columns and files."""

import functools
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import record_release

import helpers as h
import pp_robust_se as rse
from pp_robust_se.methods import METHODS
from pp_robust_se.methods.base import Method
from pp_robust_se.options import Options
from pp_robust_se_cli import main

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/interface.json"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
todays_interface = functools.cache(record_release.interface)


def missing(old, new, path=""):
    """List what `old` has and `new` lacks. Lists keep their order; what is new must be optional."""
    if isinstance(old, dict):
        gone = [f"{path}/{key}" for key in old if key not in new]
        gone += [
            f"{path}/{key} is required"
            for key in new
            if key not in old and "required" in str(new[key])[:12]
        ]
        return gone + [
            m for key in old if key in new for m in missing(old[key], new[key], f"{path}/{key}")
        ]
    kept = [item for item in new if item in old] if isinstance(old, list) else new
    return [] if kept == old else [f"{path}: {old} is now {new}"]


def test_the_comparison_notices_what_breaks_a_caller():
    old = {"f": {"a": "#0 required", "b": "#1 1"}, "columns": ["x", "y"]}
    assert not missing(old, {"f": old["f"] | {"c": "2"}, "columns": ["x", "z", "y"]})
    assert len(missing(old, {"f": {"b": "#0 1", "c": "required"}, "columns": ["y", "x"]})) == 4


@each_release
def test_the_interface_only_grows(release):
    assert missing(json.loads((release / "interface.json").read_text()), todays_interface()) == []


@each_release
@pytest.mark.parametrize("command", record_release.COMMANDS)
def test_its_files_give_the_same_tables(release, command, tmp_path, monkeypatch):
    monkeypatch.chdir(release)
    assert main([*record_release.COMMANDS[command].split(), "--out", str(tmp_path)]) == 0
    for path in sorted((release / command).glob("*.csv")):
        old, new = pd.read_csv(path), pd.read_csv(tmp_path / path.name)
        assert missing(list(old.columns), list(new.columns), path.name) == []
        free = ["reason", "iterations"]  # wording and effort are no promise
        old = old.drop(columns=free, errors="ignore")
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-3, atol=1e-3, obj=path.name)


@each_release
def test_its_saved_net_is_estimated_as_before(release):
    net = pp.from_json(str(release / "net.json"))
    before, statuses = net.res_bus_est.copy(), list(net.res_measurement_est.status)
    assert pp.estimate(net, algorithm="ltsr")
    np.testing.assert_allclose(net.res_bus_est, before, atol=1e-3)
    assert list(net.res_measurement_est.status) == statuses


@pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")
def test_nets_saved_today_open_without_this_package(tmp_path):
    net = h.mesh()
    rse.simulate_measurements(net, gross_errors=2, gross_sigma=(20, 30), seed=1)
    calls = {"ltsr": {"forecasts": True, "uncertainty": True}, "dwls": {}, "gram": {}}
    sizes = []
    for algorithm, options in calls.items():
        assert pp.estimate(net, algorithm=algorithm, **options)
        pp.to_json(net, str(tmp_path / f"{algorithm}.json"))
        sizes.append({name: list(net[name].shape) for name in net if name.endswith("_est")})
    script = f"""
import json, sys
sys.modules.update(dict.fromkeys(["pp_robust_se", "pp_se_adapters"]))  # importing them now fails
import pandapower as pp
nets = [pp.from_json(name + ".json") for name in {list(calls)}]
print(json.dumps([{{k: net[k].shape for k in net if k.endswith("_est")}} for net in nets]))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout) == sizes


@dataclass(frozen=True, kw_only=True)
class HuberOptions(Options):
    corner: float = 1.5


class Huber(Method):
    """The example of the manual of 0.1.0, unchanged."""

    options_type = HuberOptions

    def estimate(self, values):
        frame = self.problem.frame(values)
        fit, nominal = self.problem.fit(frame), frame.readings.nominal
        for _ in range(10):
            misfit = abs(fit.residual) * np.sqrt(nominal)
            weight = nominal / np.maximum(1.0, misfit / self.options.corner)
            fit = self.problem.fit(frame, weight, start=fit.state)
        return self.problem.solution(frame, fit, bad=misfit > 5)


def test_a_method_written_for_the_first_release_runs(monkeypatch):
    monkeypatch.setitem(METHODS, "huber", Huber)
    net = h.fully_metered(h.solved(h.mesh()))
    h.spoil(net, 20, 30)
    estimator = rse.Estimator(net, "huber", corner=1.2)
    assert list(np.flatnonzero(estimator.run().status == "bad")) == [20]
    series = estimator.run_series(pd.DataFrame([net.measurement.value] * 2, index=[0, 1]))
    assert series.rejected[20].all()


def test_such_a_method_may_solve_many_frames_at_once(monkeypatch):
    net = h.fully_metered(h.solved(h.mesh()))
    vm, va = net.res_bus.vm_pu.to_numpy(), np.radians(net.res_bus.va_degree.to_numpy())

    class AtOnce(Huber):
        def estimate_many(self, values):
            objective = np.where(np.arange(len(values)) % 2, np.nan, 7.0)
            return np.tile(vm, (len(values), 1)), np.tile(va, (len(values), 1)), objective

    monkeypatch.setitem(METHODS, "at_once", AtOnce)
    series = rse.Estimator(net, "at_once").run_series(pd.DataFrame([net.measurement.value] * 8))
    assert series.converged.all() and 0 < (series.instants.objective == 7.0).sum() < 8
    np.testing.assert_allclose(series.va_degree, np.tile(np.degrees(va), (8, 1)), atol=1e-6)

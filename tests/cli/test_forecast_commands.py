"""A distribution grid from the shell: simulate, estimate and track with forecasts."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from feeders import substation
from pp_robust_se_cli import main

SMART = {"name": "smart", "measurement_type": "p", "element_type": "load", "element": 3}
SMART |= {"value": 0.5, "std_dev": 0.005}


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(substation(), "grid.json")

    def run(words, status=0):
        returned, printed = main(words.split()), capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


def test_a_substation_is_simulated_and_estimated(cli):
    words = "simulate grid.json --substation --load-factor 0.6 --scatter 0.1 --out m.csv"
    assert "--forecasts" in cli(words).out
    meters = pd.read_csv("m.csv")
    assert meters["element_type"].tolist() == ["bus", *["line"] * 4, *["trafo"] * 2]
    assert "forecasts" in cli("estimate grid.json m.csv", status=1).err
    out = cli("estimate grid.json m.csv --forecasts --uncertainty --out results").out
    assert "Forecasts: 12" in out and "contradict" not in out
    assert np.allclose(pd.read_csv("results/res_forecast_est.csv")["factor"], 0.6, atol=0.06)
    assert pd.read_csv("results/res_load_est.csv")["p_std_mw"].between(0.03, 0.1).all()
    assert "Factors on the net" in Path("results/report.html").read_text("utf-8")


def test_contradicted_forecasts_are_listed_apart_from_the_meters(cli):
    cli("simulate grid.json --substation --out m.csv --no-noise --series s.csv --frames 4")
    pd.concat([pd.read_csv("m.csv"), pd.DataFrame([SMART])]).to_csv("m.csv", index=False)
    net = substation()
    net.load.loc[3, "p_mw"] = 0.05
    pp.to_json(net, "grid.json")
    out = cli("estimate grid.json m.csv --forecasts 0.1 --out results").out
    assert "the meters contradict: 1" in out and "load 3" in out and "Rejected" not in out
    assert "The meters contradict 1 forecast" in Path("results/report.html").read_text("utf-8")

    more = {"smart": 0.5, "load.3.p_mw": [0.5, np.nan, np.nan, np.nan], "load.3.q_mvar": 0.18}
    pd.read_csv("s.csv").assign(**more).to_csv("s.csv", index=False)
    out = cli("track grid.json m.csv s.csv --forecasts --no-progress --out day").out
    assert ["load", "3", "3"] in [line.split() for line in out.splitlines()]
    assert "No meter was rejected" in out
    assert "The meters contradict 1 forecast" in Path("day/report.html").read_text("utf-8")

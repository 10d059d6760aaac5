"""The report, as text and as headless Chromium shows it."""

import copy
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import chain, flows, row_of, solved, voltages
from metered_days import day
from pp_robust_se.report.digest import Peaks
from pp_robust_se_cli import main
from pp_se_adapters import write_csv

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = '</script><b id="x">Süd & "Nord"</b> {{ 7 * 7 }} $x$'


def text_of(page):
    body = re.search(r"<main>(.*?)</main>", page, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def figures_of(page):
    return json.loads(re.search(r"^const figures = (.*);$", page, re.MULTILINE)[1])


@pytest.fixture
def report(tmp_path):
    return lambda *given: rse.write_report(*given, tmp_path / "report.html").read_text("utf-8")


def spoiled_day(length=48):
    net, frames, _ = day(length)
    rows = [row_of(net, "p", "line", line, "from") for line in (2, 4, 6)]
    net.measurement.loc[rows, "name"] = ["reversed", "offset", "mended"]
    frames[rows[0]] *= -1
    frames.iloc[16:, rows[1]] += 2.0
    frames.iloc[4:14, rows[2]] = 0.0
    frames.iloc[30] = np.nan
    return net, frames, rows


def test_a_series_opens_with_its_verdict_and_what_still_lasts_comes_first(report):
    net, frames, rows = spoiled_day()
    before = copy.deepcopy(net)
    series = rse.Estimator(net).run_series(frames, keep="res_line.loading_percent")
    page = report(series, net)
    text = text_of(page)
    assert text.startswith("3 faulty meters to fix")
    order = ["1 reversed", "2 offset", "since 2024-02-13 04:00", "3 mended", "The grid"]
    order += ["Readings against", "Voltages and loadings", "Model errors", "What nothing checks"]
    assert np.all(np.diff([text.index(words) for words in order]) > 0)
    assert "47 of 48 instants estimated" in text and "2024-02-13 07:30 1 No reading was" in text
    _, reversed_, _, _, band, loadings, _ = figures_of(page)
    reading, estimate = (np.array(curve["y"]) for curve in reversed_["data"][:2])
    np.testing.assert_allclose(reading, frames[rows[0]].dropna(), rtol=1e-5)
    np.testing.assert_allclose(estimate, -reading, atol=2.0)
    for curve, expected in (
        (band["data"][0], series.vm_pu.min(axis=1)),
        (loadings["data"][0], series.tables["res_line.loading_percent"].max(axis=1)),
    ):
        np.testing.assert_allclose(np.array(curve["y"], dtype=float), expected, rtol=1e-5)
    assert pp.toolbox.nets_equal(net, before) and set(net) == set(before)

    chunks = (frames.iloc[first : first + 7] for first in range(0, len(frames), 7))
    streamed = text_of(report(rse.Estimator(net).stream_series(chunks), net))
    assert streamed.split("Voltages and")[0] == text.split("Voltages and")[0]


def test_an_instant_lists_its_readings_and_leaves_the_net_alone(report):
    net, frames, rows = spoiled_day()
    before = copy.deepcopy(net)
    text = text_of(report(rse.Estimator(net).run(frames.iloc[5]), net))
    assert text.startswith("2 faulty meters to fix")
    assert f"reversed {frames.iat[5, rows[0]]:.5g}" in text
    assert pp.toolbox.nets_equal(net, before) and set(net) == set(before)


def test_the_verdict_claims_no_more_than_was_tested(report):
    net, frames, rows = spoiled_day()
    wrong = frames.iloc[0].copy()
    frames[rows[0]] *= -1

    def verdict(values, *how, **options):
        return text_of(report(rse.Estimator(net, *how, **options).run(values), net))

    assert verdict(frames.iloc[0]).startswith("No fault found")
    assert verdict(frames.iloc[0], "fast_wls").startswith("No meter was tested")
    assert verdict(wrong, "fast_wls").startswith("The readings fit the grid poorly")
    assert verdict(wrong, "fast_wls", maximum_iterations=1).startswith("There is no estimate")
    assert "Voltage angles" in verdict(frames.iloc[0], model="dc")
    net.line.loc[0, "max_i_ka"] = 0.01
    assert "1 branch is loaded beyond its rating" in verdict(frames.iloc[0])
    nothing = rse.Estimator(net).run_series(frames.iloc[30:31])
    assert text_of(report(nothing, net)).startswith("No instant could be estimated")


def test_what_nothing_checks_is_listed(report):
    net = solved(chain())
    flows(voltages(net, [0]), which=[0, 1, 2], sides=["from"], std=0.01)
    estimator = rse.Estimator(net, unobservable="skip")
    frames = pd.DataFrame([net.measurement.value] * 3, index=["a", "b", "c"])
    for result in (estimator.run(), estimator.run_series(frames)):
        unchecked = text_of(report(result, net)).split("What nothing checks")[1]
        assert "Unchecked meters (7)" in unchecked and "P at line 2 (bus 2 to 3), from" in unchecked
        assert re.search(r"Buses without an estimate \(1\).* bus 4", unchecked)


def test_a_wrong_model_comes_first_and_its_meters_are_not_blamed(report):
    net, frames, _ = day(48)
    frames[(reversed_ := row_of(net, "p", "line", 9, "from"))] *= -1
    net.line.loc[2, "x_ohm_per_km"] *= 1.3
    net.line.loc[11, "in_service"] = False
    estimator = rse.Estimator(net)
    series = estimator.run_series(frames)
    assert series.meters.query("fault != ''").index.tolist() == [reversed_]
    text = text_of(report(series, net))
    assert text.startswith("2 model errors and 1 faulty meter to fix")
    assert "1 Line 11" in text and "set it in service in the model" in text
    assert re.search(r"Model errors.* line 2 \(bus 1 to 2\) x_ohm_per_km", text)
    assert "1 Line 11" in text_of(report(estimator.run(frames.iloc[0]), net))


def test_a_feeder_on_forecasts_is_reported_by_its_meters_alone(report):
    net = solved(chain())
    flows(voltages(net), which=[0], std=0.01)
    rows, reversed_ = net.measurement, row_of(net, "p", "line", 0, "to")
    noise = np.random.default_rng(0).normal(size=(24, len(rows)))
    frames = pd.DataFrame(rows.value.to_numpy() + rows.std_dev.to_numpy() * noise)
    frames[reversed_] *= -1
    net.load["p_mw"] *= [1.3, 0.8, 1.2, 0.9]
    estimator = rse.Estimator(net, forecasts=True)
    series = estimator.run_series(frames, keep=["res_load.p_mw", "res_line.p_from_mw"])
    assert series.meters.fault.to_dict() == dict.fromkeys(rows.index, "") | {reversed_: "sign"}
    loads, lines = series.tables.values()
    np.testing.assert_allclose(loads.sum(axis=1), lines[0], rtol=0.03)
    for result in (series, estimator.run(frames.iloc[0])):
        assert text_of(report(result, net)).startswith("1 faulty meter to fix")


def test_wrong_arguments_are_refused(report, tmp_path):
    net, frames, _ = day(2)
    series, other = rse.Estimator(net).run_series(frames), voltages(solved(chain()))
    for given, words in (
        ((series, other), "not those"),
        ((rse.Estimator(net).run(), other), "not those"),
        ((frames, net), "not from a DataFrame"),
        ((net, series), "must be a pandapower net"),
        (([], net), "no instants"),
    ):
        with pytest.raises(rse.EstimationError, match=words):
            report(*given)
    with pytest.raises(rse.EstimationError, match="not a directory"):
        rse.write_report(series, net, tmp_path / "gone" / "report.html")
    assert not list(tmp_path.iterdir())


def test_peaks_survive_any_chunks_in_bounded_room():
    values = np.random.default_rng(0).normal(size=(5000, 3))
    values[100:108] = np.nan
    peaks = Peaks(3)
    for part in np.split(values, [1, 700, 1025, 4000]):
        peaks.add(part)
    assert (peaks.stride, len(peaks.curve)) == (8, 625)
    expected = np.fmax.reduce(values.reshape(625, -1), axis=1)
    np.testing.assert_array_equal(peaks.curve, np.nan_to_num(expected, nan=-np.inf))
    np.testing.assert_array_equal(peaks.instant, np.nanargmax(values, axis=0))


def test_the_commands_write_the_report_and_track_streams(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net, frames, _ = spoiled_day()
    net.measurement.loc[net.measurement.name == "mended", "name"] = "=Süd"
    pp.to_json(net, "net.json")
    write_csv(net.measurement, "m.csv", index=False)
    frames = frames.tz_localize(None).rename_axis("time")
    write_csv(frames.set_axis(net.measurement.name, axis=1), "s.csv")

    class Chunks(list):
        index, columns = frames.index, frames.columns

    chunks = Chunks([frames[:1], frames[1:20], frames[20:]])
    monkeypatch.setattr("pp_robust_se_cli.track.read_frames", lambda *given: chunks)
    command = "track net.json m.csv s.csv --out out --keep res_line.loading_percent"
    assert main(command.split()) == 3
    assert re.search(r"What to fix: 3\n.*\n +reversed +sign", capsys.readouterr().out)
    series = rse.Estimator(net).run_series(frames, keep="res_line.loading_percent")
    for name, table in {"vm_pu": series.vm_pu, **series.tables}.items():
        written = pd.read_csv(f"out/{name}.csv", index_col=0)
        assert written.index.tolist() == frames.index.astype(str).tolist()
        np.testing.assert_allclose(written, table, rtol=1e-4)
    marks = pd.read_csv("out/marked_meters.csv")
    assert marks.fault[marks.name == "'=Süd"].tolist() == ["zero"] * 10
    findings = pd.read_csv("out/meter_findings.csv", index_col=0)
    assert findings.fault.fillna("").tolist() == series.meters.fault.tolist()
    assert text_of(Path("out/report.html").read_text("utf-8")).startswith("3 faulty meters")
    assert not list(tmp_path.glob("tmp*"))

    assert main(["estimate", "net.json", "m.csv", "--out", "out"]) == 0
    assert text_of(Path("out/report.html").read_text("utf-8")).startswith("No fault found")


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_browser_draws_every_figure_and_shows_names_as_text(report, tmp_path):
    net, frames, rows = spoiled_day()
    net.name = net.bus["name"] = net.line["name"] = net.measurement.loc[rows[0], "name"] = MARKUP
    page = report(rse.Estimator(net).run_series(frames), net)
    hover = """<script>setTimeout(() => Plotly.Fx.hover(
        "figure-0", [{curveNumber: 1, pointNumber: 0}]), 5000)</script></body>"""
    (tmp_path / "shown.html").write_text(hover.join(page.rsplit("</body>", 1)), "utf-8")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync
        --disable-background-networking --disable-component-update --enable-logging=stderr
        --virtual-time-budget=8000 --dump-dom""".split()  # noqa: SIM905
    flags += ["--no-sandbox"] * (getattr(os, "geteuid", lambda: 1)() == 0)
    command = [CHROMIUM, *flags, f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "shown.html").as_uri())
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert "CONSOLE" not in done.stderr  # an error of a script, or a request that was refused
    shown = re.search(r"<main>.*?</main>", done.stdout, re.DOTALL)[0]
    assert shown.count("js-plotly-plot") == len(figures_of(page)) == 7
    assert shown.count('class="js-line"') >= 12
    assert '<b id="x">' not in shown and f"1 {MARKUP} P at line 2 ({MARKUP})" in text_of(shown)
    label = re.search(r'class="hovertext".*?<text[^>]*>(.*?)</text>', shown, re.DOTALL)[1]
    assert html.unescape(label) == f"bus 0 ({MARKUP})"
    assert not re.search(r"""(src|href)=["'](?!#|data:)""", page.split("<script>")[0])


@pytest.mark.parametrize("ended", [True, False])
def test_only_a_model_error_that_lasts_is_to_be_put_in_the_model(report, case, ended):
    net, rows = case("case14"), []
    for closed in (True, False, False, ended):
        rse.simulate_measurements(net, model_errors={"line.2.in_service": closed}, seed=len(rows))
        rows.append(net.measurement["value"].to_numpy())
    frames = pd.DataFrame([*rows, rows[0] * np.nan])  # the last instant has no estimate
    text = text_of(report(rse.Estimator(net).run_series(frames), net))
    assert ("set it out of service in the model" in text) != ended
    assert ("give the series a column line.2.in_service" in text) == ended

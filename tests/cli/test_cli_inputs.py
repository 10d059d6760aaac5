"""What the command line reads, how it words its messages, and the files that it keeps."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pp_robust_se_cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(words, status=0):
        returned, printed = main(words.split()), capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def files(cli):
    cli("simulate case9 --out meters.csv --series series.csv --frames 3 --no-noise")
    return pd.read_csv("meters.csv"), pd.read_csv("series.csv", index_col=0)


def test_simulate_keeps_what_it_replaces(cli):
    Path("meters.csv").write_text("mine")
    assert "kept as meters.csv.bak." in cli("simulate case9 --out meters.csv").out
    assert "kept" not in cli("simulate case9 --out meters.csv").out
    Path("meters.csv").write_text("mine too")
    cli("simulate case9 --out meters.csv")
    assert [path.read_text() for path in sorted(Path().glob("*.bak*"))] == ["mine", "mine too"]


def test_track_takes_a_long_export_and_meters_without_values(cli, files):
    meters, series = files
    cli("track case9 meters.csv series.csv -a fast_wls --out clean --no-progress")
    is_power = meters.measurement_type != "v"
    meters["unit"] = np.where(is_power, meters.measurement_type.map({"p": "kW", "q": "kvar"}), "kV")
    factors = np.where(is_power, 1000, 345)
    meters.drop(columns="value").assign(std_dev=meters.std_dev * factors).to_csv("tags.csv")
    series.index = ["27.10.2024 02:30:04", "27.10.2024 02:00:02", "27.10.2024 02:29:58"]
    rows = (series * factors).rename_axis(index="time", columns="tag").stack().rename("value")
    rows.reset_index().assign(quality=0).to_csv("long.csv", sep=";", decimal=",", index=False)
    command = "track case9 tags.csv long.csv -a fast_wls --out long --no-progress --every 30min"
    assert "--quality" in cli(command, status=1).err
    assert not cli(f"{command} --quality 0 --timezone Europe/Berlin --hold 1h").err
    found, clean = (pd.read_csv(f"{name}/vm_pu.csv", index_col=0) for name in ("long", "clean"))
    assert found.index[:2].tolist() == ["2024-10-27 02:30:00+02:00", "2024-10-27 02:00:00+01:00"]
    np.testing.assert_allclose(found, clean, atol=1e-8)
    assert "has no values" in cli("estimate case9 tags.csv", status=1).err
    assert "unobservable" not in cli("analyze case9 tags.csv --no-planning").out.lower()


def test_sheet_reaches_both_files(cli, files):
    meters, series = files
    for name, sheets in (
        ("days", {"Mon": series, "Tue": series.iloc[:2]}),
        ("plans", {"Old": meters[:3], "New": meters}),
        ("all", {"Meters": meters, "Mon": series, "Tue": series.iloc[:2]}),
    ):
        with pd.ExcelWriter(f"{name}.xlsx") as book:
            for sheet, table in sheets.items():
                table.to_excel(book, sheet_name=sheet)
    track = "track -a fast_wls --no-progress case9"
    for rest in ("meters.csv days.xlsx", "all.xlsx all.xlsx", "plans.xlsx days.xlsx --sheet New"):
        assert "2 of 2 instants" in cli(f"{track} {rest} --sheet Tue").out
    assert "--sheet" in cli(f"{track} meters.csv days.xlsx", status=1).err
    assert "no sheet 'Wed'" in cli(f"{track} meters.csv days.xlsx --sheet Wed", status=1).err
    assert "no sheet 'Wed'" in cli(f"{track} all.xlsx series.csv --sheet Wed", status=1).err


def test_messages_name_meters_and_lines(cli, files):
    meters, _ = files
    meters.loc[[2, 4], "std_dev"], meters.loc[4, "name"] = 1e-200, None
    Path("meters.csv").write_text("A title\n" + meters.to_csv(index=False))
    said = cli("estimate case9 meters.csv", status=1).err
    assert f"{meters.name[2]!r} (line 5) and line 7 of meters.csv" in said
    assert "net.measurement" not in said


@pytest.mark.parametrize("model", ["dc", "3ph"])
def test_track_picks_a_method_that_has_the_model(cli, model):
    case = "case9" if model == "dc" else "ieee_european_lv_asymmetric --smart-meters 1"
    cli(f"simulate {case} --pmus 1 --out m.csv --series s.csv --frames 2 --scan-every 1")
    out = cli(f"track {case.split()[0]} m.csv s.csv --model {model} --no-progress").out
    assert out.startswith("ltsr on") and "2 of 2 instants" in out


def test_a_simulated_outage_is_in_the_series_too(cli):
    case, fault = "create_cigre_network_mv", "line.3.in_service=false"  # buses 5 and 6 go dead
    cli(f"simulate {case} --model-error {fault} --out m.csv --series s.csv --frames 3 --no-noise")
    assert (pd.read_csv("s.csv")[["v_bus_6", "p_line_3_from"]] == 0).all(axis=None)
    cli(f"track {case} m.csv s.csv --out day --no-progress")
    found = pd.read_csv("day/model_findings.csv")
    assert found[["element", "estimated", "instants"]].to_numpy().tolist() == [[3, 0, 3]]
    assert "should end in .csv" in cli("simulate case9 --series s.parquet", status=1).err


def test_messages_name_the_commands_own_flags_and_files(cli):
    cli("simulate case14 --substation --out thin.csv")
    err = cli("estimate case14 thin.csv", status=1).err
    assert "--forecasts" in err and "'pp-robust-se analyze'" in err and "rse." not in err
    cli("simulate case14 --model-error trafo.0.tap_pos=2 --out m.csv --series s.csv --frames 3")
    assert "see model_findings.csv" in cli("track case14 m.csv s.csv --no-progress").err
    assert "see instants.csv" in cli("track case14 m.csv s.csv -a fast_wls --no-progress").err


def test_track_prints_the_taps_that_it_was_asked_for(cli):
    fault = "--model-error trafo.0.tap_pos=2 --no-noise"
    cli(f"simulate case14 {fault} --out m.csv --series s.csv --frames 3")
    out = cli("track case14 m.csv s.csv -o estimate_taps=[0] --no-progress").out
    assert "Taps: 1" in out
    assert float(out.split(" ± ")[0].split()[-1]) == pytest.approx(2, abs=0.01)


def test_a_table_that_is_no_longer_kept_goes_stale(cli, files):
    command = "track case9 meters.csv series.csv --out day --no-progress"
    cli(f"{command} --keep res_line.i_ka --keep res_bus.p_mw")
    Path("day/res_line.notes.csv").write_text("mine")
    cli(f"{command} --keep res_bus.p_mw")
    left = sorted(path.name for path in Path("day").glob("res_*"))
    assert left == ["res_bus.p_mw.csv", "res_line.i_ka.csv.stale", "res_line.notes.csv"]


def test_instants_that_fail_alike_share_a_line(cli, files):
    files[1].iloc[1:] = np.nan
    files[1].to_csv("series.csv")
    out = cli("track case9 meters.csv series.csv --no-progress", status=3).out
    (line,) = (line for line in out.splitlines() if "UnobservableError" in line)
    assert "Failed instants: 2" in out and line.split()[:2] == ["0.0333", "2"]

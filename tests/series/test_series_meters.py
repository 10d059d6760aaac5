"""``series.meters``: faults that last."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import chain, flows, row_of, solved, voltages
from metered_days import day
from pp_robust_se.faults.lasting import sample
from pp_robust_se.faults.lasting.tally import Tally
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.methods.models import Variants

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")


def meters_of(net, frames, algorithm="ltsr", **options):
    return rse.Estimator(net, algorithm, **options).run_series(frames).meters


def named(meters):
    return meters.fault[meters.fault != ""].to_dict()


def flow(net, line, kind="p"):
    return row_of(net, kind, "line", line, "from")


@pytest.mark.parametrize("algorithm", ["ltsr", "fast_wls"])
def test_subtle_faults_are_named_with_what_mends_them(algorithm):
    net, frames, exact = day()
    bias, scale, frozen, noisy = (flow(net, line) for line in (2, 4, 6, 10))
    frames[bias] += 1.0
    frames[scale] *= 1.05
    frames.iloc[40:, frozen] = frames.iat[40, frozen]
    frames[noisy] += 3 * (frames[noisy] - exact[noisy])
    frames = frames.mask(np.random.default_rng(1).random(frames.shape) < 0.02)
    meters = meters_of(net, frames, algorithm)
    assert named(meters) == {bias: "bias", scale: "scale", frozen: "frozen", noisy: "noisy"}
    assert meters.offset[bias] == pytest.approx(-1.0, abs=0.15)
    assert meters.factor[scale] == pytest.approx(1 / 1.05, abs=0.005)
    assert meters.std_dev[noisy] == pytest.approx(1.6, rel=0.25)
    assert meters.since[bias] == frames.index[0] and meters.until[bias] == frames.index[-1]
    assert meters.since[frozen] == frames.index[40]
    np.testing.assert_allclose(meters.availability, frames.notna().mean())
    sound = meters.fault == ""
    assert (meters.status[sound] == "ok").all() and meters.since[sound].isna().all()
    assert (meters.std_dev / net.measurement.std_dev)[sound].median() == pytest.approx(1, abs=0.05)


def test_plain_faults_have_their_kind_and_their_time():
    net, frames, _ = day()
    sign, kilo, mega, zero = (flow(net, line) for line in (2, 4, 6, 10))
    frames[sign] *= -1
    frames.iloc[30:, kilo] *= 1000
    frames[mega] /= 1000
    frames.iloc[20:50, zero] = 0.0
    series = rse.Estimator(net).run_series(frames)
    meters = series.meters
    assert named(meters) == {sign: "sign", kilo: "scale", mega: "scale", zero: "zero"}
    np.testing.assert_allclose(meters.factor[[sign, kilo, mega]], [-1, 0.001, 1000], rtol=0.01)
    assert (meters.since[zero], meters.until[zero]) == (frames.index[20], frames.index[49])
    assert meters.since[kilo] == frames.index[30]
    np.testing.assert_allclose(meters.rejected, series.rejected.mean())


def test_swapped_meters_name_each_other():
    net, frames, _ = day(12)
    p, q = flow(net, 4), flow(net, 4, "q")
    frames[[p, q]] = frames[[q, p]].to_numpy()
    meters = meters_of(net, frames)
    assert named(meters) == {p: "swapped", q: "swapped"}
    assert meters.reason[p].endswith(f"row {q}") and meters.reason[q].endswith(f"row {p}")


@pytest.mark.parametrize("seed", range(3))
def test_stray_spikes_accuse_nobody(seed):
    net, frames, _ = day(seed=seed)
    rng = np.random.default_rng(seed)
    spikes = (rng.random(frames.shape) < 0.005) * rng.choice([-20, 20], frames.shape)
    assert named(meters_of(net, frames + spikes * net.measurement.std_dev.to_numpy())) == {}


def test_a_fault_that_comes_back_spans_both_spells_and_spares_the_neighbours():
    net, frames, _ = day()
    offset, frozen = flow(net, 4), flow(net, 0)
    frames.iloc[15:30, offset] += 2.0
    frames.iloc[75:, offset] -= 2.0
    for spell in (slice(15, 35), slice(70, None)):
        frames.iloc[spell, frozen] = frames.iat[spell.start, frozen]
    meters = meters_of(net, frames)
    assert named(meters) == {offset: "gross", frozen: "frozen"}
    assert "more than once" in meters.reason[frozen]
    assert meters.since[[offset, frozen]].between(*frames.index[[13, 21]]).all()
    assert (meters.until[[offset, frozen]] == frames.index[-1]).all()


def test_a_meter_that_often_spikes_is_named():
    net, frames, _ = day()
    frames.iloc[3::8, flow(net, 4)] += 17.0
    meters = meters_of(net, frames)
    assert named(meters) == {flow(net, 4): "gross"}
    assert "12 of 96" in meters.reason[flow(net, 4)]


def test_what_all_meters_share_is_no_fault_of_one():
    net, frames, exact = day()
    assert named(meters_of(net, exact)) == {}
    std_dev = net.measurement.std_dev
    meters = meters_of(net, exact + 2.5 * (frames - exact), "fast_wls")
    assert named(meters) == {}
    assert (meters.std_dev / std_dev).median() == pytest.approx(2.5, rel=0.1)
    steady = std_dev * np.random.default_rng(0).normal(size=len(std_dev))
    assert len(named(meters_of(net, frames + steady, "fast_wls"))) <= 1


def test_a_reading_may_repeat_without_being_frozen():
    net, frames, _ = day()
    set_point, stuck = row_of(net, "v", "bus", 1), row_of(net, "v", "bus", 2)
    frames[set_point] = 1.045
    frames[row_of(net, "p", "bus", 6)] = 0.0
    frames[stuck] = 1.010736
    assert named(meters_of(net, frames)) == {stuck: "frozen"}
    coarse = (frames / net.measurement.std_dev / 2.1).round() * net.measurement.std_dev * 2.1
    assert "frozen" not in named(meters_of(net, coarse)).values()


def test_meters_that_only_check_each_other_are_both_suspect():
    net = solved(chain())
    flows(flows(voltages(net, [0]), sides=["from"], std=0.01), which=[3], sides=["to"], std=0.01)
    rows = net.measurement
    noise = np.random.default_rng(0).normal(size=(96, len(rows)))
    frames = pd.DataFrame(rows.value.to_numpy() + rows.std_dev.to_numpy() * noise)
    pair = [row_of(net, "p", "line", 3, side) for side in ("from", "to")]
    frames[pair[0]] += 0.03
    frames[flow(net, 1)] += 0.1
    meters = meters_of(net, frames)
    assert meters.index[meters.status != "ok"].tolist() == pair
    assert (meters.status[pair] == "suspect").all() and len(named(meters)) == 1
    assert meters.critical[flow(net, 1)] and np.isnan(meters.std_dev[flow(net, 1)])


def test_a_meter_at_a_doubted_impedance_is_only_suspect(monkeypatch):
    net, frames, _ = day(24)
    near, far = flow(net, 4), flow(net, 10)
    frames[[near, far]] += 2.0
    doubt = Finding("line", 4, "x_ohm_per_km", 1.0, 1.1, 0.01, "suspect", "")
    monkeypatch.setattr(Variants, "impedances", lambda self, frames: [doubt])
    meters = meters_of(net, frames)
    assert meters.status[[near, far]].tolist() == ["suspect", "bad"]
    assert "impedance of line 4" in meters.reason[near]


def test_a_long_series_is_sampled_alike_in_any_chunks(monkeypatch):
    monkeypatch.setattr(sample, "_MOST", 32)
    net, frames, _ = day(240)
    lasting, short = flow(net, 4), flow(net, 6)
    frames.iloc[163:, lasting] *= -1
    frames.iloc[101:106, short] = 0.0
    whole = rse.Estimator(net).run_series(frames)
    assert len(whole._sample.frames.position) == 30
    assert named(whole.meters) == {lasting: "sign", short: "zero"}
    assert whole.meters.since[[lasting, short]].tolist() == frames.index[[163, 101]].tolist()
    assert whole.meters.until[short] == frames.index[105]
    chunks = [frames.iloc[first : first + 31] for first in range(0, 240, 31)]
    pd.testing.assert_frame_equal(meters_of(net, chunks), whole.meters, rtol=1e-2)


def test_the_result_stands_on_its_own():
    net, frames, _ = day(24)
    frames[flow(net, 4)] += 2.0
    estimator = rse.Estimator(net)
    series = estimator.run_series(frames)
    frames.iloc[:] = 0.0
    estimator.run()
    assert list(named(pickle.loads(pickle.dumps(series)).meters)) == [flow(net, 4)]


@pytest.mark.parametrize("length", [0, 1, 2, 4])
def test_the_shortest_series_have_a_table_too(length):
    net, frames, _ = day(length)
    frames[flow(net, 4)] *= -1
    meters = meters_of(net, frames.drop(columns=0))
    assert named(meters) == ({flow(net, 4): "sign"} if length else {})
    assert (meters.status[0], meters.availability[0]) == ("unused", 0)


def test_streaks_are_counted_across_chunks():
    rng = np.random.default_rng(0)
    marks = rng.random((200, 12)) < np.linspace(0, 1, 12)
    bad, kinds = np.full((2, len(marks)), None)
    for instant in np.flatnonzero(marks.any(axis=1)):
        bad[instant] = np.flatnonzero(marks[instant])
        kinds[instant] = np.full(len(bad[instant]), "gross", dtype=object)
    tally = Tally(12)
    for part in np.split(np.arange(200), [1, 2, 2, 50, 51, 120]):
        tally.add(bad[part], np.full(len(part), None), kinds[part])
    for row, column in enumerate(marks.T):
        text = "".join(np.where(column, "x", " "))
        assert tally.longest[row] == max(map(len, text.split(" ")))
        assert tally.began[row] == text.find("xxx")
        assert tally.ended[row] == (text.rfind("xxx") + 2 if "xxx" in text else -1)
        assert (tally.first[row], tally.last[row]) == (text.find("x"), text.rfind("x"))


def test_a_held_value_is_not_frozen(tmp_path):
    net, frames, _ = day(48)
    row = row_of(net, "v", "bus", 2)
    frames.iloc[1:, row] = np.nan
    frames.set_axis(net.measurement.name, axis=1).to_csv(tmp_path / "s.csv", index_label="time")
    held = rse.read_series(tmp_path / "s.csv", net, hold="1D")
    assert held[row].notna().all()
    assert named(meters_of(net, held)) == {}
    assert named(meters_of(net, frames.ffill())) == {row: "frozen"}


def test_held_copies_of_one_noisy_sample_are_no_bias(tmp_path):
    net, frames, _ = day()
    voltmeters = (net.measurement.measurement_type == "v").to_numpy()
    frames.loc[np.arange(96) % 16 > 0, voltmeters] = np.nan
    frames.set_axis(net.measurement.name, axis=1).to_csv(tmp_path / "s.csv", index_label="time")
    assert named(meters_of(net, rse.read_series(tmp_path / "s.csv", net, hold="4h"))) == {}


@pytest.mark.parametrize(
    ("cell", "value", "policy"), [("shunt.0.step", 0, "correct"), ("trafo.0.tap_pos", 1, "report")]
)
def test_no_meter_is_bad_for_what_the_net_may_have_caused(cell, value, policy):
    net, frames = day(1)[0], []
    for seed in range(16):
        rse.simulate_measurements(net, model_errors={cell: value}, seed=seed)
        frames.append(net.measurement.value)
    status = meters_of(net, pd.DataFrame(frames, index=range(16)), model_errors=policy).status
    assert set(status) == {"ok", "suspect"}

"""Series in order, in parallel, streamed, interrupted and on Dask."""

import os
from concurrent import futures

import numpy as np
import pandas as pd
import pytest
from numba.core.compiler_lock import global_compiler_lock

import helpers as h
import pp_robust_se as rse
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.series import workers
from scenarios import Scenario


def noisy_series(net, length, **plan):
    scenario, random = Scenario(net, **plan), np.random.default_rng(0)
    index = pd.date_range("2026-01-01", periods=length, freq="s")
    values = [scenario.noisy(random) for _ in index]
    return pd.DataFrame(values, index=index, columns=net.measurement.index)


@pytest.fixture
def net():
    return h.solved(h.mesh())


def assert_same(found, expected):
    for name in ("vm_pu", "va_degree"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(expected, name), atol=1e-5, rtol=0
        )
    pd.testing.assert_frame_equal(found.rejected, expected.rejected)
    pd.testing.assert_series_equal(found.instants.cause, expected.instants.cause)


def test_each_instant_equals_a_run_and_failures_keep_the_rest(net):
    frames = noisy_series(net, 8)
    frames.iloc[2, 20] += 30
    frames.iloc[4] = np.nan
    frames.iloc[5, 3] = np.inf
    result = rse.Estimator(net, "ltsr").run_series(frames.iloc[:, ::-1].drop(columns=7))
    assert list(result.converged) == [True] * 4 + [False] * 2 + [True] * 2
    assert result.instants.cause.iloc[4].startswith("UnobservableError")
    assert "infinite" in result.instants.cause.iloc[5]
    assert result.vm_pu.iloc[4].isna().all()
    assert np.argwhere(result.rejected).tolist() == [[2, 20]]
    single = rse.Estimator(net, "ltsr").run(frames.iloc[7].drop(7))
    np.testing.assert_allclose(result.vm_pu.iloc[7], single.vm_pu, atol=1e-7)
    assert "6 of 8" in repr(result)


def test_wrong_columns_are_refused(net):
    frames, estimator = noisy_series(net, 2), rse.Estimator(net, "fast_wls")
    with pytest.raises(rse.MeasurementError, match="'time'"):
        estimator.run_series(frames.reset_index(names="time"))
    with pytest.raises(rse.MeasurementError, match="column 3"):
        estimator.run_series(frames.astype({3: str}).replace({3: {str(frames.iloc[0, 3]): "?"}}))
    with pytest.raises(rse.EstimationError, match="DataFrame"):
        estimator.run_series(frames.to_numpy())


@pytest.mark.parametrize("algorithm", ["ltsr", "direct_phasor", "hybrid_wlav"])
def test_all_back_ends_and_chunks_agree(net, algorithm):
    plan = {"pmus": [1, 3]} | (
        {}
        if algorithm != "direct_phasor"
        else dict.fromkeys(["voltages", "injections", "flows"], 0)
    )
    frames = noisy_series(net, 90, **plan)
    if algorithm == "hybrid_wlav":
        frames.loc[np.arange(90) % 7 > 0, net.measurement.device.isna()] = np.nan
    expected = rse.Estimator(net, algorithm).run_series(frames)
    assert expected.converged.all()
    assert_same(rse.Estimator(net, algorithm).run_series(frames, n_jobs=2), expected)
    with futures.ThreadPoolExecutor(2) as pool:
        chunks = (frames.iloc[first : first + 31] for first in range(0, 90, 31))
        assert_same(rse.Estimator(net, algorithm).run_series(chunks, executor=pool), expected)


def test_a_stream_reads_one_chunk_at_a_time(net, capsys):
    frames, read = noisy_series(net, 6), []

    def chunks():
        for first in (0, 3):
            read.append(first)
            yield frames.iloc[first : first + 3]

    stream = rse.Estimator(net, "fast_wls").stream_series(chunks(), progress=True)
    assert (len(next(stream).vm_pu), read) == (3, [0])
    assert len(list(stream)) == 1
    assert "6frame" in capsys.readouterr().err


def test_ctrl_c_keeps_what_is_done(net, monkeypatch):
    frames, run, calls = noisy_series(net, 10), Pipeline.run, []

    def interrupted(self, values):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run(self, values)

    monkeypatch.setattr(Pipeline, "run", interrupted)
    result = rse.Estimator(net, "fast_wls").run_series(frames)
    assert result.interrupted
    assert list(result.converged) == [True] * 4 + [False] * 6
    assert "interrupted" in result.instants.cause.iloc[4]


def test_a_broken_executor_loses_nothing_and_workers_warn(net):
    class Broken(futures.Executor):
        def submit(self, *task):
            raise futures.BrokenExecutor

    frames = noisy_series(net, 30)
    with pytest.warns(rse.EstimationWarning, match="worker failed"):
        assert rse.Estimator(net, "lnr").run_series(frames, executor=Broken()).converged.all()
    frames.iloc[10:12, 5:15] *= -1
    with pytest.warns(rse.EstimationWarning, match="opposite sign"):
        rse.Estimator(net, "fast_wls").run_series(frames, n_jobs=2)


def test_dask_finishes_although_a_worker_is_killed(net):
    from distributed import Client, LocalCluster

    frames = noisy_series(net, 200)
    expected = rse.Estimator(net, "lnr").run_series(frames)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victim, executor, sent = (
            next(iter(client.run(os.getpid).values())),
            client.get_executor(),
            [],
        )

        class Killing(futures.Executor):
            def submit(self, *task):
                sent.append(executor.submit(*task))
                if len(sent) == 2:
                    os.kill(victim, 9)
                return sent[-1]

        result = rse.Estimator(net, "lnr").run_series(frames, executor=Killing())
        assert len(sent) >= 2
    assert_same(result, expected)


def test_a_cluster_that_is_lost_between_chunks_loses_no_instant(net):
    from distributed import Client, LocalCluster

    frames = noisy_series(net, 8)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    cluster = LocalCluster(n_workers=1, processes=False, **settings)

    def chunks():
        yield frames
        cluster.close()
        yield frames

    with Client(cluster, timeout=1) as client, pytest.warns(rse.EstimationWarning, match="failed"):
        series = rse.Estimator(net, "fast_wls").run_series(chunks(), executor=client.get_executor())
    assert series.converged.sum() == 16


def test_an_executor_that_never_answers_holds_nothing_up(net, monkeypatch):
    class Silent(futures.Executor):
        def submit(self, *task):
            return futures.Future()

    frames = noisy_series(net, 30)
    monkeypatch.setattr(workers, "_SILENCE", 0.01)
    with pytest.warns(rse.EstimationWarning, match="no answer"):
        series = rse.Estimator(net, "fast_wls").run_series(frames, executor=Silent())
    assert series.converged.all()


def test_the_net_is_not_sent_with_each_piece(net):
    class Counting(futures.ThreadPoolExecutor):
        def submit(self, *task):
            sent.append(any(isinstance(part, bytes) for part in task))
            return super().submit(*task)

    frames, sent = noisy_series(net, 32), []
    with Counting(1) as pool:
        rse.Estimator(net, "fast_wls").run_series([frames] * 3, executor=pool)
    assert len(sent) > 30
    assert sum(sent) <= 2


def test_kept_workers_read_and_write_their_own_parts_while_the_compiler_is_locked(net, tmp_path):
    frames, estimator = noisy_series(net, 12), rse.Estimator(net, "fast_wls")
    expected = estimator.run_series(frames).vm_pu
    for number in range(3):
        frames.iloc[4 * number : 4 * number + 4].to_pickle(tmp_path / f"in{number}")

    def write(number, series):
        series.vm_pu.to_pickle(tmp_path / f"out{number}")
        return os.getpid()

    def run():
        return estimator.map_series(
            range(3), lambda number: pd.read_pickle(tmp_path / f"in{number}"), write, n_jobs=2
        )

    with futures.ThreadPoolExecutor(
        1
    ) as other:  # a forked worker would wait for that lock for ever
        other.submit(global_compiler_lock.acquire).result()
        try:
            first = run()
        finally:
            other.submit(global_compiler_lock.release)
    assert len(set(first)) == 2
    assert set(run()) == set(first)
    found = pd.concat(pd.read_pickle(tmp_path / f"out{number}") for number in range(3))
    pd.testing.assert_frame_equal(found, expected, atol=1e-7, check_freq=False)

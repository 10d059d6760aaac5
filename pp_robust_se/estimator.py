"""Prepare once, run many times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_robust_se.errors import EstimationError, MeasurementError
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.profiles import Profiles
from pp_robust_se.methods.base import Method
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.kept import Keep
from pp_robust_se.results.result import Result
from pp_robust_se.results.series_result import SeriesResult, joined, with_one_sample
from pp_robust_se.series.parts import Recipe, map_parts
from pp_robust_se.series.stream import stream


class Estimator:
    """A state estimator for one net and one set of meters.

    It takes what it needs from the net at once, and never changes the net. It follows later
    changes to the net only on `update`. One estimator serves one thread at a time.

    Parameters
    ----------
    net : pandapowerNet
    algorithm : str
        One of ours. ``help(pp.estimate)`` describes each, with its source.
    **options
        The same as for ``pp.estimate``.

    Raises
    ------
    MeasurementError
        If rows of ``net.measurement`` are malformed.
    EstimationError
        If an option is unknown or the grid cannot be modelled.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> estimator = rse.Estimator(net, "ltsr", zero_injection="auto")
    >>> result = estimator.run()
    >>> result.converged, result.vm_pu.shape
    (True, (9,))
    >>> result.write(net)  # fills net.res_bus_est and the others
    """

    def __init__(self, net: Net, algorithm: str = "ltsr", **options: Any) -> None:
        self.algorithm = algorithm
        self._pipeline = Pipeline(net, algorithm, options)

    @property
    def _problem(self) -> Problem:
        return self._pipeline.problem

    @property
    def _method(self) -> Method:
        return self._pipeline.method

    def __repr__(self) -> str:
        buses, rows = (
            len(self._problem.network.balanced.bus_labels),
            len(self._problem.meters.table_labels),
        )
        return f"<Estimator {self.algorithm}: {buses} buses, {rows} measurement rows>"

    def run(self, values: ArrayLike | None = None) -> Result:
        """Estimate one instant, starting from the last state.

        Parameters
        ----------
        values : array, optional
            Readings in the order and units of ``net.measurement``; NaN means "not received". A
            Series is matched by label. By default, the values that the table held.

        Returns
        -------
        Result

        Raises
        ------
        UnobservableError
            If the readings leave some voltages open.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_robust_se as rse
        >>> net = pn.case9()
        >>> _ = rse.simulate_measurements(net, seed=0)
        >>> values = net.measurement["value"].to_numpy(copy=True)
        >>> values[2] = float("nan")
        >>> rse.Estimator(net).run(values).status[:3].tolist()
        ['ok', 'ok', 'unused']
        """
        return self._pipeline.run(self._readings(values))

    def update(self, net: Net) -> None:
        """Follow changes to the net: switches, ``in_service``, taps, shunt steps, ``std_dev``.

        Afterwards this estimates as a new Estimator with the same options would, whatever has
        changed. It is quicker than making one, since it keeps what the change leaves as it was.
        If the changed net cannot be used, the estimator stays as it was.

        Parameters
        ----------
        net : pandapowerNet
            The net that the estimator was made from, or a copy of it.

        Examples
        --------
        >>> import pandapower.networks as pn
        >>> import pp_robust_se as rse
        >>> net = pn.case14()
        >>> _ = rse.simulate_measurements(net, seed=0)
        >>> estimator = rse.Estimator(net)
        >>> net.line.at[3, "in_service"] = False
        >>> _ = rse.simulate_measurements(net, seed=0)
        >>> estimator.update(net)
        >>> estimator.run().model.empty
        True
        """
        self._pipeline.update(net)

    def reset(self) -> None:
        """Forget the last state and the numeric factors, and keep the structure."""
        self._pipeline.reset()

    def run_series(
        self,
        frames: pd.DataFrame | Iterable[pd.DataFrame],
        *,
        forecasts: Profiles | None = None,
        keep: str | Iterable[str] = (),
        n_jobs: int = 1,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> SeriesResult:
        """Estimate many instants. One that fails is reported with its cause; the rest are kept.

        After Ctrl-C this returns what is done, with ``interrupted`` set.

        Parameters
        ----------
        frames : DataFrame, or an iterable of them
            One row per instant. The columns are labels of ``net.measurement``; a label that has
            no column, like NaN, means "not received".
        forecasts : dict, optional
            For an estimator with ``forecasts=True``: the net's values at each instant, as in
            ``{("load", "p_mw"): DataFrame}`` with a column for each element and the index of
            `frames`. Columns of `frames` such as "load.3.p_mw" do the same.
        keep : list of str
            Result columns to retain in ``series.tables``, such as "res_line.loading_percent" or
            "res_instrument.error_percent". A table's name alone retains all its columns.
        n_jobs : int
            The number of local processes, the calling one included; -1 for one per core.
        executor : concurrent.futures.Executor, optional
            Runs the pieces instead, such as a Dask client's ``get_executor()``.
        progress : bool
            Show a progress bar.

        Returns
        -------
        SeriesResult

        Examples
        --------
        >>> import pandapower.networks as pn, pp_robust_se as rse
        >>> net = pn.case9()
        >>> _ = rse.simulate_measurements(net, seed=0)
        >>> frames = rse.simulate_series(net, [1.0, 1.1, 1.2], scan_every=1, seed=0).frames
        >>> series = rse.Estimator(net).run_series(frames, keep=["res_line.loading_percent"])
        >>> series.vm_pu.shape, series.tables["res_line.loading_percent"].shape
        ((3, 9), (3, 9))
        """
        parts: list[SeriesResult] = []
        try:
            results = self.stream_series(
                frames,
                forecasts=forecasts,
                keep=keep,
                n_jobs=n_jobs,
                executor=executor,
                progress=progress,
            )
            parts.extend(with_one_sample(results))
        except KeyboardInterrupt:  # while the next chunk was being read
            if not parts:
                raise
            return joined(parts, interrupted=True)
        if not parts:
            raise EstimationError("The series has no chunks.")
        return parts[0] if len(parts) == 1 else joined(parts, parts[-1].interrupted)

    def stream_series(
        self,
        chunks: pd.DataFrame | Iterable[pd.DataFrame],
        *,
        forecasts: Profiles | None = None,
        keep: str | Iterable[str] = (),
        n_jobs: int = 1,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Iterator[SeriesResult]:
        """Like `run_series`, but yield one result per chunk, so that memory stays bounded.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_robust_se as rse
        >>> net = pn.case9()
        >>> _ = rse.simulate_measurements(net, seed=0)
        >>> frames = rse.simulate_series(net, [1.0, 1.1, 1.2], scan_every=1, seed=0).frames
        >>> [len(part.vm_pu) for part in rse.Estimator(net).stream_series([frames[:2], frames[2:]])]
        [2, 1]
        """
        several = isinstance(chunks, Iterable) and not isinstance(chunks, pd.DataFrame | np.ndarray)
        chunks = chunks if several else [chunks]
        wanted = Keep(keep, self._pipeline.net, self._problem.options.model)
        return stream(self._pipeline, chunks, n_jobs, executor, progress, wanted, forecasts)

    def map_series(
        self,
        parts: Iterable[Any],
        read: Callable[[Any], pd.DataFrame],
        write: Callable[[Any, SeriesResult], Any],
        *,
        keep: str | Iterable[str] = (),
        n_jobs: int = 1,
        executor: Executor | None = None,
    ) -> list[Any]:
        """Have the workers read, estimate and write the parts of a series, each on its own.

        No readings or estimates pass through the caller, so the series may be of any size. A part
        whose worker fails is done by the caller.

        Parameters
        ----------
        parts : iterable
            What names each part, such as a path or a month.
        read : callable
            ``read(part)`` returns that part's frames, as for `run_series`.
        write : callable
            ``write(part, series)`` stores or sums up its `SeriesResult`.
        keep, n_jobs, executor
            As for `run_series`.

        Returns
        -------
        list
            What `write` returned for each part.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_robust_se as rse
        >>> net = pn.case9()
        >>> _ = rse.simulate_measurements(net, seed=0)
        >>> read = lambda load: rse.simulate_series(net, [load] * 2, scan_every=1, seed=0).frames
        >>> count = lambda load, series: int(series.converged.sum())
        >>> rse.Estimator(net).map_series([0.9, 1.1], read, count)
        [2, 2]
        """
        wanted = Keep(keep, self._pipeline.net, self._pipeline.problem.options.model)
        return map_parts(Recipe(self._pipeline, wanted, read, write), list(parts), n_jobs, executor)

    def _readings(self, values: ArrayLike | None) -> Floats:
        meters = self._problem.meters
        if values is None:
            return meters.values
        labels = meters.table_labels
        if isinstance(values, pd.Series) and not values.index.equals(labels):
            unique = values.index.is_unique and labels.is_unique
            if unique and values.index.isin(labels).all():
                values = values.reindex(labels)
        try:
            numbers = np.ascontiguousarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise MeasurementError(f"The values must be numbers: {error}") from None
        if numbers.shape != (len(labels),):
            raise MeasurementError(
                f"Expected {len(labels)} values, one for each row of net.measurement, but got an "
                f"array of shape {numbers.shape}. Use NaN for a reading that was not received."
            )
        return numbers

"""`read_series`: a historian's export as one row per instant."""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING

from pp_se_adapters.errors import EstimationError
from pp_se_adapters.tables.quality import GoodCodes
from pp_se_adapters.text import FilePath, quote

if TYPE_CHECKING:
    from typing import Any

    import pandas as pd
    from pandapower import pandapowerNet

    from pp_se_adapters.tables.historian.chunks import SeriesChunks


def read_series(
    path: FilePath,
    net: pandapowerNet,
    *,
    every: str | dt.timedelta | None = None,
    hold: str | dt.timedelta | None = None,
    timezone: str | dt.tzinfo | None = None,
    quality: GoodCodes = None,
    chunksize: int | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    ignore_unknown: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame | SeriesChunks:
    """Read readings over time, for the meters in ``net.measurement``.

    Tags are matched to the meters' names. Values are converted from the unit that the file gives,
    or else from the meter's ``unit``, and multiplied by its ``factor``. Readings of bad quality and
    markers such as "I/O Timeout" are not received, and one warning counts them.

    Parameters
    ----------
    path : str or path-like
        A CSV, xlsx or Parquet file. It is wide (a time, then a column per tag) or long (a time, a
        tag and a value in each row).
    net : pandapowerNet
        It is not changed.
    every : str or timedelta, optional
        The step of a grid of instants, such as ``"15min"``. Each tag gives its nearest reading
        within half a step. By default the instants are the file's own times.
    hold : str or timedelta, optional
        The age up to which a tag's last value stands in for a missing one, for values that are
        stored on change. A bad reading ends that. A held value is never called ``frozen``.
    timezone : str or tzinfo, optional
        The zone of times that name none, such as ``"Europe/Berlin"`` or ``"+01:00"``, and of the
        result. The order of the rows tells the two passes of autumn's repeated hour apart.
    quality : int, str or a list of them, optional
        The quality codes that are good, where the file does not show it; or ``"ignore"``.
    chunksize : int, optional
        Return the series in tables of so many instants, with bounded memory. The whole file is
        checked first, and its readings wait in a temporary file.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February, where no date in the file shows it.
    time_format : str, optional
        A `datetime.strptime` format, or what a number counts: ``"seconds"``, ``"unix"``,
        ``"unix_ms"``, ``"unix_us"``, ``"unix_ns"``, ``"ticks"`` (of .NET) or ``"excel"``.
    ignore_unknown : bool
        Whether to leave out tags that name no measurement, instead of refusing the file.
    encoding, decimal, sheet
        As for `read_measurements`.

    Returns
    -------
    pandas.DataFrame
        Indexed by time. The columns are the labels of the measurements that the file has, in the
        order of ``net.measurement`` and in its units; then any cells of the net that it has, such
        as ``"switch.4.closed"``. NaN means not received. With `chunksize`, an iterable of such
        tables, which has the ``index`` and ``columns`` of the whole series.

    Raises
    ------
    FileFormatError
        With the line and column of a wrong cell.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandapower as pp, pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = pp.create_measurement(net, "p", "bus", 90.0, 1.0, 4, name="SUB5.P")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "export.csv")
    ...     _ = path.write_text("time,tag,value,unit\\n2024-02-13 08:00:04,SUB5.P,90500,kW\\n")
    ...     frames = rse.read_series(path, net, every="15min")
    >>> print(frames.index[0], frames.iloc[0, 0])
    2024-02-13 08:00:00 90.5
    """
    from pp_se_adapters.tables.historian import collect, headings, zones
    from pp_se_adapters.tables.historian.chunks import SeriesChunks
    from pp_se_adapters.tables.historian.findings import Findings
    from pp_se_adapters.tables.historian.layout import find_layout
    from pp_se_adapters.tables.historian.rows import Rows
    from pp_se_adapters.tables.historian.source import open_source
    from pp_se_adapters.tables.historian.tags import Tags
    from pp_se_adapters.tables.historian.times import TimeReader
    from pp_se_adapters.tables.historian.values import ValueReader

    if net.measurement.empty:
        raise EstimationError(
            "net.measurement is empty. Define the meters, then read their series."
        )
    if chunksize is not None and not (hasattr(chunksize, "__index__") and chunksize > 0):
        raise EstimationError(f"chunksize must be a number of instants, but is {chunksize!r}.")
    step, age, zone = _span("every", every), _span("hold", hold), zones.find_zone(timezone)
    tags = Tags(net)
    wanted = f"with the meters' names, such as {quote(tags.names[0])}, or with time, tag and value"
    source = open_source(
        path, lambda row: headings.header_score(tags, row), wanted, encoding, sheet
    )
    heads = headings.Headings(source, tags)
    layout = find_layout(heads, ignore_unknown, quality)
    findings = Findings(heads, layout)
    rows = Rows(heads, layout, findings, ignore_unknown)
    values = ValueReader(rows, findings, decimal, quality)
    times = TimeReader(
        lambda: (rows.time_cells(block) for block, _ in rows.ahead()),
        decimals=values.decimal if source.delimiter == "," else values.decimal + ",",
        dayfirst=dayfirst,
        time_format=time_format,
        has_timezone=zone is not None,
        is_worksheet=source.delimiter is None,
    )
    shared = rows, times, findings, zone, chunksize is not None
    collector: collect.Collector
    if step or age or layout.tag is not None or len(layout.times) > 1:
        collector = collect.RecordCollector(*shared, step=step, hold=age)
    else:
        collector = collect.RowCollector(*shared)
    for block, targets in rows.ahead():
        findings.check_lengths(block)
        collector.add(block, targets, values.read(block, targets))
    collector.finish()
    if findings.unknown_tags and not collector.targets:
        cause = f"no tag has the name of a meter. The first is {quote(findings.unknown_tags[0])}."
        raise source.error(cause, None, layout.tag)
    findings.report(collector.targets)
    chunks = SeriesChunks(collector, net.measurement.index, tags.labels, chunksize)
    return chunks if chunksize else next(iter(chunks))


def _span(name: str, value: Any) -> int:
    """Return a length of time in ns, or 0 for None."""
    import warnings

    import numpy as np
    import pandas as pd

    if value is None:
        return 0
    has_unit = isinstance(value, dt.timedelta | np.timedelta64 | pd.offsets.Tick) or (
        isinstance(value, str) and not value.replace(".", "").strip().isdecimal()
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # about "H" and "T"
            if has_unit and (span := pd.Timedelta(value)) > pd.Timedelta(0):
                return int(span.as_unit("ns").value)
    except (ValueError, OverflowError):
        pass
    raise EstimationError(
        f"{name} must be a length of time such as '15min', '1h' or '20ms', but is {value!r}."
    )

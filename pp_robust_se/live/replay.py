"""Recordings as tables."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, check_choice, warn
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.channels import ChannelMap
from pp_robust_se.live.scans import recorded_scans
from pp_se_adapters.c37118.configuration import currents
from pp_se_adapters.c37118.recording import read_table
from pp_se_adapters.text import FilePath

_BLOCK = 2**18  # values that are converted at once


def read_phasors(
    path: FilePath | Iterable[FilePath],
    net: Net | None = None,
    *,
    unsynchronised: str | None = None,
) -> pd.DataFrame:
    """Read recorded streams of IEEE C37.118, of its 2005 or 2011 edition.

    Frames that are corrupt, repeated or not described by a configuration before them are left
    out, and counted in one `EstimationWarning`.

    Parameters
    ----------
    path : str or path-like, or a list of them
        The bytes as a PMU sent them, a pcap or pcapng capture (which needs the extra ``pcap``), or
        a folder of such files, as `PhasorStream` records it. All streams are joined by time.
    net : pandapowerNet, optional
        Return the readings of its measurement table, by its `channel` column. The SCADA scans
        that ``pp-robust-se live --record`` has left in a folder come with them.
    unsynchronised : {"keep", "drop"}, optional
        What becomes of phasors whose PMU has lost its clock. Either way there is a warning. By
        default they are kept, but with `net` they are NaN, as they are live.

    Returns
    -------
    pandas.DataFrame
        A row for each instant, in order, indexed by UTC time. The columns are named
        "STATION/CHANNEL", and hold complex V (line to neutral) and A. With `net`, they are labels
        of ``net.measurement`` and in its units, for `Estimator.run_series`. Absent and invalid
        phasors are NaN.

    Raises
    ------
    FileFormatError
        If a file holds no data that a configuration describes.

    Examples
    --------
    >>> phasors = rse.read_phasors("capture.pcap")  # doctest: +SKIP
    >>> phasors["Blue PMU/V1"].abs().mean()  # doctest: +SKIP
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise EstimationError("Name at least one recording.")
    choice = unsynchronised or ("keep" if net is None else "drop")
    check_choice("unsynchronised", choice, ("keep", "drop"))
    channels = None if net is None else ChannelMap(net)
    table, configurations = read_table(paths, choice == "keep")
    if net is None or channels is None:
        return table

    kinds = currents(configurations)
    (wiring,) = channels.wire([list(kinds)], warn)
    phasors, values = table.to_numpy(), np.empty((len(table), len(wiring.rows)))
    step = 1 + _BLOCK // len(wiring.rows)
    for start in range(0, len(values), step):
        values[start : start + step] = wiring.values(phasors[start : start + step])
    for doubt in channels.doubts(wiring, list(kinds.values()), np.fmax.reduce(values, initial=0.0)):
        warn(doubt)
    labels = net.measurement.index
    frames = pd.DataFrame(values, table.index, labels[wiring.rows], copy=False)
    scans = [
        scan
        for folder in filter(os.path.isdir, paths)
        for scan in recorded_scans(Path(folder), net)
    ]
    if not scans:
        return frames
    scada = pd.concat(scans).groupby(level=0).last()
    frames = frames.join(scada.drop(columns=frames.columns, errors="ignore"))
    return frames[labels[labels.isin(frames.columns)]]

"""``rse.write_report``."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net
from pp_robust_se.results.result import Result
from pp_robust_se.results.series_result import SeriesResult


def write_report(
    result: Result | SeriesResult | Iterable[SeriesResult],
    net: Net,
    path: str | os.PathLike[str] = "report.html",
    *,
    title: str | None = None,
) -> Path:
    """Write one HTML file that says what to fix. It needs no network to be read.

    It opens with the verdict and a ranked list of faults. Then come the grid with its faults
    marked, each faulty meter's readings against the estimate, voltages and loadings, errors of the
    model, and what nothing checks.

    Parameters
    ----------
    result : Result, SeriesResult, or an iterable of SeriesResult
        The iterable, such as `Estimator.stream_series` returns, is read once, in bounded memory.
    net : pandapowerNet
        The net that the estimator was made from, for names, ratings and geodata. It is not changed.
    path : str or path-like
        Its directory must exist. A file of this name is replaced.
    title : str, optional
        By default, the net's name.

    Returns
    -------
    pathlib.Path

    Raises
    ------
    EstimationError
        If the result is of another net, or the file cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> import pandapower.networks as pn
    >>> import pp_robust_se as rse
    >>> net = pn.case14()
    >>> _ = rse.simulate_measurements(net, gross_errors=2, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rse.write_report(rse.Estimator(net).run(), net, f"{folder}/report.html").name
    'report.html'
    """
    # These load the template engine, which a plain import of the package should not wait for.
    from pp_robust_se.report.digest import Digest
    from pp_robust_se.report.of_instant import instant_page
    from pp_robust_se.report.of_series import series_page

    target = Path(path)
    if not target.absolute().parent.is_dir():
        raise EstimationError(f"{target} cannot be written: {target.parent} is not a directory.")
    if target.exists() and not target.is_file():
        raise EstimationError(f"{target} cannot be written: it is not a regular file.")
    if not (isinstance(net, dict) and "bus" in net):
        raise EstimationError(f"net must be a pandapower net, not a {type(net).__name__}.")
    if isinstance(result, Result):
        save(instant_page(result, net, title), target)
        return target
    parts: Any = result if isinstance(result, Iterable) else [result]
    digest = Digest(net)
    for part in parts:
        if not isinstance(part, SeriesResult):
            raise EstimationError(
                "A report is made from what Estimator.run, run_series or stream_series returns, "
                f"not from a {type(result).__name__}."
            )
        digest.add(part)
    if not digest.length:
        raise EstimationError("The series has no instants.")
    save(series_page(digest, title), target)
    return target


def save(page: str, target: Path) -> None:
    """Write a page completely or not at all."""
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(page.encode("utf-8", "replace"))
        os.replace(temporary, target)
    except OSError as error:
        raise EstimationError(f"{target} cannot be written: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()

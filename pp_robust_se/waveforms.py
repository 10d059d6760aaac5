"""From sampled three-phase waveforms to phasors, and from phasors to measurement rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from pp_robust_se.errors import EstimationError, check_choice, check_number
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import SIDES
from pp_robust_se.numerics.kernel import Complexes, Floats

__all__ = [
    "SequencePhasors",
    "phasor_table",
    "phasor_values",
    "sequence_phasors",
    "sliding_phasors",
]

_FROM_PHASES = np.exp(2j * np.pi / 3 * np.outer(range(3), range(3))) / 3
_MOST_HARMONICS = 255  # that a window of a fractional number of cycles is made blind to


class SequencePhasors(NamedTuple):
    """Symmetrical components: complex RMS values of phase a, in the unit of the samples."""

    zero: Complexes
    positive: Complexes
    negative: Complexes


def sequence_phasors(
    samples: ArrayLike,
    samples_per_cycle: float | None = None,
    *,
    reference: str = "sine",
    first_sample: float = 1,
) -> SequencePhasors:
    """Compute the fundamental's sequence phasors from one window of three-phase samples.

    Parameters
    ----------
    samples : array, shape (..., 3, samples)
        Phases a, b and c, over at least one cycle. Leading axes are further channels or windows.
    samples_per_cycle : float, optional
        The sampling rate over the nominal frequency; at least 3, and not necessarily whole. By
        default the window is one cycle.
    reference : {"sine", "cosine"}
        The wave that has an angle of zero. The paper uses the sine, synchrophasors the cosine.
    first_sample : float
        The time of the first sample, in sampling intervals. The paper counts from 1.

    Returns
    -------
    SequencePhasors
        Each of shape (...). NaN where a sample is NaN.

    Notes
    -----
    With N samples in one cycle and t = 2 pi / N, the positive sequence is

        j sqrt(2) / (3 N) * sum over k of (a[k] + h b[k] + h^2 c[k]) exp(-j k t),

    where h turns by 120 degrees. For N = 12 this is equations (1) and (2) of Phadke, Thorp and
    Karimi, "State Estimation with Phasor Measurements". A constant offset and the harmonics up to
    half the sampling rate drop out.

    Examples
    --------
    >>> import numpy as np, pp_robust_se as rse
    >>> angle = 2 * np.pi * (np.arange(1, 13) / 12 - np.arange(3)[:, None] / 3)
    >>> samples = 230 * np.sqrt(2) * np.sin(angle)
    >>> print(abs(rse.waveforms.sequence_phasors(samples).positive).round(6))
    230.0
    """
    phases = _checked(samples)
    length = phases.shape[-1]
    per_cycle = length if samples_per_cycle is None else samples_per_cycle
    found = _filtered(phases, per_cycle, length, 1, reference, first_sample)
    return SequencePhasors(*found[..., 0])


def sliding_phasors(
    samples: ArrayLike,
    samples_per_cycle: float,
    *,
    cycles: float = 1,
    step: int = 1,
    reference: str = "sine",
    first_sample: float = 1,
) -> SequencePhasors:
    """Compute sequence phasors from a window that slides over a record.

    All windows share one time reference, so a steady wave of nominal frequency gives constant
    phasors, and one that is 0.1 Hz fast gives phasors that turn by 36 degrees a second.

    Parameters
    ----------
    samples : array, shape (..., 3, samples)
    samples_per_cycle, reference, first_sample
        See `sequence_phasors`.
    cycles : float
        The window's length, at least 1. It is rounded up to whole samples.
    step : int
        Window i starts at position ``i * step`` of the record.

    Returns
    -------
    SequencePhasors
        Each of shape (..., windows). NaN for the windows that hold a NaN.

    Examples
    --------
    >>> import numpy as np, pp_robust_se as rse
    >>> angle = 2 * np.pi * (np.arange(1, 37) / 12 - np.arange(3)[:, None] / 3)
    >>> samples = 230 * np.sqrt(2) * np.sin(angle)
    >>> abs(rse.waveforms.sliding_phasors(samples, 12, step=12).positive).round(6)
    array([230., 230., 230.])
    """
    check_number("samples_per_cycle", samples_per_cycle)
    check_number("cycles", cycles)
    if not isinstance(step, int | np.integer) or step < 1:
        raise EstimationError(f"step must be a whole number of samples, but is {step!r}.")
    length = math.ceil(cycles * samples_per_cycle - 1e-9)
    found = _filtered(_checked(samples), samples_per_cycle, length, step, reference, first_sample)
    return SequencePhasors(*found)


def _checked(samples: ArrayLike) -> Floats:
    try:
        if np.iscomplexobj(samples):
            raise TypeError("they are complex")
        phases = np.asarray(samples, dtype=float)
    except (TypeError, ValueError) as error:
        raise EstimationError(f"The samples must be real numbers: {error}") from None
    if phases.ndim < 2 or phases.shape[-2] != 3:
        raise EstimationError(
            f"The samples must have shape (..., 3, samples), but have {phases.shape}. Transpose a "
            "table that has one column per phase."
        )
    if np.isinf(phases).any():
        raise EstimationError("A sample is infinite. Use NaN for a missing one.")
    return phases


def _filtered(
    phases: Floats, per_cycle: float, length: int, step: int, reference: str, first_sample: float
) -> Complexes:
    """Return the sequence phasors of all windows, as (3, ..., windows)."""
    check_choice("reference", reference, ("sine", "cosine"))
    check_number("first_sample", first_sample, above=-math.inf)
    check_number("samples_per_cycle", per_cycle)
    if per_cycle < 3:
        raise EstimationError(f"A phasor needs 3 or more samples per cycle, not {per_cycle:g}.")
    if length < per_cycle - 1e-9:
        raise EstimationError(
            f"A window must span a whole cycle of {per_cycle:g} samples, but has {length}."
        )
    if phases.shape[-1] < length:
        raise EstimationError(
            f"The record has {phases.shape[-1]} samples, too few for one window of {length}."
        )
    windows = sliding_window_view(phases, length, axis=-1)[..., ::step, :]
    taps = _taps(per_cycle, length)
    real, imag = (np.einsum("...k,k->...", windows, part.copy()) for part in (taps.real, taps.imag))
    start = (first_sample + step * np.arange(real.shape[-1])) % per_cycle
    turn = np.exp(-2j * np.pi * start / per_cycle) * (1j if reference == "sine" else 1)
    return np.einsum("sp,...pw->s...w", _FROM_PHASES, (real + 1j * imag) * turn)


def _taps(per_cycle: float, length: int) -> Complexes:
    """Return the filter that gives a window's fundamental, with time zero at its first sample.

    Over whole cycles that is the Fourier transform. Otherwise it is the fundamental of a
    least-squares fit of all harmonics, as the transform would let them leak.
    """
    time = 2 * np.pi / per_cycle * np.arange(length)
    if abs(length / per_cycle - round(length / per_cycle)) < 1e-12:
        return np.asarray(math.sqrt(2) / length * np.exp(-1j * time), dtype=complex)
    highest = min(math.ceil(per_cycle / 2) - 1, _MOST_HARMONICS)
    waves = np.exp(1j * np.outer(time, np.arange(-highest, highest + 1)))
    return np.asarray(math.sqrt(2) * np.linalg.pinv(waves)[highest + 1], dtype=complex)


def phasor_values(net: Net, phasors: Mapping[tuple[Any, ...], ArrayLike]) -> Floats:
    """Turn phasors into readings, in the order and units of `phasor_table`'s rows.

    Parameters
    ----------
    net : pandapowerNet
    phasors : mapping
        From places to positive-sequence phasors, each one number or one per frame. The place
        ``("bus", 3)`` takes a phase-to-neutral voltage in kV, and ``("line", 7, "from")`` the
        current into that end of a line, trafo or trafo3w in kA. NaN is "not received".

    Returns
    -------
    numpy.ndarray
        Of shape (rows,) for `Estimator.run`, or (frames, rows): each phasor's magnitude in pu or
        kA, then its angle in degrees.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> rse.waveforms.phasor_values(pn.case9(), {("bus", 3): 200j}).round(3).tolist()  # at 345 kV
    [1.004, 90.0]
    """
    if not len(phasors):
        raise EstimationError('phasors is empty. Give it entries such as {("bus", 3): 63.5 + 2j}.')
    base = np.array([_base(net, place) for place in phasors])
    try:
        numbers = np.stack([np.asarray(one, dtype=complex) for one in phasors.values()], axis=-1)
    except (TypeError, ValueError) as error:
        raise EstimationError(f"The phasors must be numbers, equally many each: {error}") from None
    polar = np.stack([abs(numbers) / base, np.angle(numbers, deg=True)], axis=-1)
    return polar.reshape(*numbers.shape[:-1], 2 * len(base))


def phasor_table(
    net: Net,
    phasors: Mapping[tuple[Any, ...], ArrayLike],
    *,
    v_std_pu: float = 0.001,
    i_std_ka: float = 0.001,
) -> pd.DataFrame:
    """Build rows for ``net.measurement`` from phasors. The net is not changed.

    Parameters
    ----------
    net, phasors
        See `phasor_values`. Of several frames, the table holds each phasor's first received one.
    v_std_pu, i_std_ka : float
        The standard deviation of a phasor's real part, and of its imaginary part. Noise on the
        samples gives such circular errors, so an angle's is this one over the magnitude.

    Returns
    -------
    pandas.DataFrame
        A magnitude row and an angle row for each place, in the order of `phasors`.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> phasors = {("bus", 3): 200.0, ("line", 1, "from"): 0.06 - 0.01j}
    >>> rse.waveforms.phasor_table(pn.case9(), phasors).measurement_type.tolist()
    ['v', 'va', 'i', 'ia']
    """
    check_number("v_std_pu", v_std_pu)
    check_number("i_std_ka", i_std_ka)
    frames = phasor_values(net, phasors).reshape(-1, len(phasors), 2)
    if not len(frames):
        raise EstimationError("The phasors hold no frame.")
    first = frames[np.argmax(~np.isnan(frames[..., 0]), axis=0), np.arange(len(phasors))]
    rows = []
    for place, (size, angle) in zip(phasors, first, strict=True):
        table, element, side = (*place, None)[:3]
        kind, std = ("v", v_std_pu) if table == "bus" else ("i", i_std_ka)
        angle_std = np.degrees(std if table == "bus" else std / np.fmax(size, std))
        name = "_".join(map(str, place))
        rows.append((f"{kind}_{name}", kind, table, element, size, std, side))
        rows.append((f"{kind}a_{name}", kind + "a", table, element, angle, angle_std, side))
    columns = ["name", "measurement_type", "element_type", "element", "value", "std_dev", "side"]
    return pd.DataFrame(rows, columns=columns).astype({"element": np.uint32})


def _base(net: Net, place: Any) -> float:
    """Check a place, and return the kV or kA that its magnitude row counts as 1."""
    table = place[0] if isinstance(place, tuple) and place else None
    if table not in ("bus", *SIDES) or len(place) != (2 if table == "bus" else 3):
        raise EstimationError(
            f'A place is ("bus", index), or (table, index, side) on a line, trafo or trafo3w, but '
            f"one is {place!r}."
        )
    if place[1] not in net[table].index:
        raise EstimationError(f"The place {place!r} is not in net.{table}.")
    if table == "bus":
        return float(net.bus.at[place[1], "vn_kv"]) / math.sqrt(3)
    check_choice(f"side of {table} {place[1]}", place[2], SIDES[table])
    return 1.0

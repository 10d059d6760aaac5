"""Which values of a series were carried over by ``hold=``, and are no new readings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class _Held(dict[str, Any]):
    """The marks, by label, as an entry of ``DataFrame.attrs``.

    pandas deep-copies `attrs` in every operation, compares them in `concat`, and writes them as
    JSON in `to_parquet`. To all three, this is an empty dict that equals only itself.
    """

    def __init__(self, mask: np.ndarray, index: pd.Index, columns: pd.Index) -> None:
        self.bits, self.index, self.columns = np.packbits(mask, axis=1), index, columns

    def __deepcopy__(self, memo: Any) -> _Held:
        return self

    def __eq__(self, other: object) -> bool:
        return self is other


def mark_held(frames: pd.DataFrame, mask: np.ndarray) -> None:
    """Note in `frames`, whose instants are distinct, which of its values are held."""
    frames.attrs["held"] = _Held(mask, frames.index, frames.columns)


def held_mask(frames: pd.DataFrame) -> np.ndarray | None:
    """Return True for each value that `read_series` held, or None if there are no such marks.

    The marks follow the labels, so `frames` may be any selection of rows and columns.
    """
    held = frames.attrs.get("held")
    if not isinstance(held, _Held):
        return None
    rows, columns = held.index.get_indexer(frames.index), held.columns.get_indexer(frames.columns)
    mask = np.unpackbits(held.bits[rows], axis=1).view(bool)[:, columns]
    return mask & (rows >= 0)[:, None] & (columns >= 0)

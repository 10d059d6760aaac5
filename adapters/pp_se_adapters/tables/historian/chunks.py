"""A series that has been read, as tables of some instants each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_se_adapters.tables.historian.collect import Collector
from pp_se_adapters.tables.historian.held import mark_held


class SeriesChunks:
    """The tables of a series, which can be gone through any number of times.

    Attributes
    ----------
    index, columns : pandas.Index
        Those of the whole series.
    chunksize : int
        The instants in each table but the last.
    """

    def __init__(
        self, collector: Collector, meters: pd.Index, labels: list[Any], chunksize: int | None
    ) -> None:
        self._collector, targets = collector, collector.targets
        self.index = collector.index(collector.instants)
        if all(target < len(meters) for target in targets):
            self.columns = meters[targets]
        else:
            self.columns = pd.Index([labels[target] for target in targets], dtype=object)
        self.chunksize = chunksize or max(len(self.index), 1)

    def __repr__(self) -> str:
        return f"<{len(self.index)} instants of {len(self.columns)} columns in {len(self)} chunks>"

    def __len__(self) -> int:
        return max(-(-len(self.index) // self.chunksize), 1)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        windows, size = self._collector.windows(), self.chunksize
        window, marks, used = np.zeros(0), None, 0
        for first in range(0, max(len(self.index), 1), size):
            index = self.index[first : first + size]
            values, held, row = np.empty((len(index), len(self.columns))), None, 0
            while row < len(index):
                if used == len(window):
                    (window, marks), used = next(windows), 0
                count = min(len(index) - row, len(window) - used)
                values[row : row + count] = window[used : used + count]
                if marks is not None:
                    held = np.zeros(values.shape, bool) if held is None else held
                    held[row : row + count] = marks[used : used + count]
                row, used = row + count, used + count
            frames = pd.DataFrame(values, index, self.columns, copy=False)
            if held is not None:
                mark_held(frames, held)
            yield frames

"""Which columns of a large factor can be worked on side by side.

A column of the factor needs only its descendants in the elimination tree, and a column of the
inverse only its ancestors. So separate subtrees are independent, and the result is the same for
any number of threads.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np

from pp_robust_se.numerics.kernel import Integers
from pp_robust_se.numerics.sparse.symbolic import FactorPattern, subtree_sizes

_WORTH_THREADS = 5e6  # products of blocks
_MOST_THREADS = 4  # the top of the tree is a third of the work, so more gain little


class Schedule(NamedTuple):
    """Ranges of columns, each an array of ascending (first, end) pairs."""

    top: Integers
    shares: list[Integers]  # whole subtrees below the top; one array per thread

    @classmethod
    def of(cls, pattern: FactorPattern) -> Schedule:
        """Share out a postordered factor among as many threads as ``NUMBA_NUM_THREADS`` allows."""
        work = np.append(0.0, np.cumsum(np.diff(pattern.start) ** 2.0 / 2))
        threads = min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)
        if threads < 2 or work[-1] < _WORTH_THREADS:
            return cls(np.array([[0, len(work) - 1]]), [])
        parent, size = subtree_sizes(pattern)
        end = np.arange(1, len(work))
        below = work[end] - work[end - size]
        is_top = np.append(below > work[-1] / (2 * threads), True)
        roots = np.flatnonzero(~is_top[:-1] & is_top[parent])
        load, owner = np.zeros(threads), np.empty(len(roots), dtype=np.int64)
        for k in np.argsort(-below[roots], kind="stable"):
            owner[k] = load.argmin()
            load[owner[k]] += below[roots[k]]
        spans = np.column_stack([end - size, end])[roots]
        top = np.flatnonzero(np.diff(is_top[:-1], prepend=False, append=False)).reshape(-1, 2)
        return cls(top.copy(), [spans[owner == thread] for thread in range(threads)])

    def run_shares(self, job: Callable[[Integers], None]) -> None:
        """Do `job` for each share. The threads end with it, so the process stays safe to fork."""
        if self.shares:
            with ThreadPoolExecutor(len(self.shares) - 1) as pool:
                others = pool.map(job, self.shares[1:])
                job(self.shares[0])
                list(others)

"""How kernels are compiled, and the array types they share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.uint32]  # unsigned, which spares numba its test for negative indices

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning; only the order of sums and products is free.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, release the GIL, and cache on disk if any place is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that, like all it calls, makes no array, and so counts no references."""
    return kernel(function, _nrt=False)


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function))


def lean_helper(function: Function) -> Function:
    """Compile a helper that makes no array, and so counts no references."""
    return helper(function, _nrt=False)


def as_indices(values: NDArray[Any]) -> Indices:
    """Convert non-negative integers to the kernels' index type."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def dot(a: Floats, b: Floats) -> float:
    """Sum the products of two arrays. BLAS would wake threads, which costs more than it saves."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))


def wrap(angle: Floats) -> Floats:
    """Bring angles in radians into [-pi, pi]."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))

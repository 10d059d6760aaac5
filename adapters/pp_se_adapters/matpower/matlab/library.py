"""The operators, functions and constants that a case file may use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pypower import idx_brch, idx_bus, idx_cost, idx_dcline, idx_gen

from pp_se_adapters.matpower.matlab.syntax import MatlabError
from pp_se_adapters.matpower.matlab.values import (
    Budget,
    Opaque,
    logical,
    matrix_of,
    numeric,
    scalar,
    size_text,
)
from pp_se_adapters.text import quote


def _constants(module: Any, codes: str, columns: str) -> dict[str, float]:
    """PYPOWER counts columns from 0 and MATPOWER from 1; codes are the same in both."""
    values = {name: float(getattr(module, name)) for name in codes.split()}
    return values | {name: getattr(module, name) + 1.0 for name in columns.split()}


# In the order in which MATPOWER's functions return them, which is not that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _constants(
        idx_bus,
        "PQ PV REF NONE",
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
    ),
    "idx_brch": _constants(
        idx_brch,
        "",
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
    ),
    "idx_gen": _constants(
        idx_gen,
        "",
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    ),
    "idx_cost": _constants(idx_cost, "PW_LINEAR POLYNOMIAL", "MODEL STARTUP SHUTDOWN NCOST COST"),
}

_FILLS = {
    "zeros": 0.0,
    "ones": 1.0,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": True,
    "false": False,
}
_NUMBERS = {"pi": np.pi, "eps": np.finfo(float).eps, "nargin": 0.0}
# NaN out of these, from a number, means that MATLAB's result is complex.
_REAL_ONLY = {"sqrt", "log", "log10", "asin", "acos", "asind", "acosd", "^", ".^", "power"}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    "round": lambda x: np.trunc(x) + np.trunc(2 * np.modf(x)[0]),  # halves away from zero
    "double": np.positive,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "isfinite": np.isfinite,
}
_PAIRWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ".*": np.multiply,
    "/": np.divide,
    "./": np.divide,
    "^": np.power,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": lambda a, b: logical(a) & logical(b),
    "|": lambda a, b: logical(a) | logical(b),
    "power": np.power,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "min": np.fmin,
    "max": np.fmax,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.add.reduce,
    "min": np.fmin.reduce,
    "max": np.fmax.reduce,
    "any": lambda x, **options: np.any(logical(x), **options),
    "all": lambda x, **options: np.all(logical(x), **options),
}
_SIZES: dict[str, Callable[..., Any]] = {
    "size": lambda x: np.array([x.shape], float),
    "numel": lambda x: float(x.size),
    "length": lambda x: float(max(x.shape) if x.size else 0),
    "isempty": lambda x: x.size == 0,
}
# These change no variable, and what they return is never grid data.
_HARMLESS = {"disp", "display", "fprintf", "printf", "sprintf", "num2str", "warning", "clc"}
_HARMLESS |= {"tic", "toc", "date", "datestr", "now", "mfilename", "sparse", "speye", "cell"}


def is_function(name: str) -> bool:
    tables = (_FILLS, _NUMBERS, _ELEMENTWISE, _PAIRWISE, _REDUCTIONS, _SIZES, _HARMLESS)
    others = ("find", "struct", "isfield", "strcmp", "idx_dcline", "define_constants")
    return any(name in table for table in (*tables, INDEX_FUNCTIONS, others))


def call(name: str, arguments: list[Any], budget: Budget) -> Any:
    """Return the first result of a function for which `is_function` holds."""
    budget.spend(sum(value.size for value in arguments if isinstance(value, np.ndarray)))
    match arguments:
        case _ if name in _HARMLESS:
            return Opaque(name)
        case [] | [_] | [_, _] if name in _FILLS:
            return np.full(_shape(arguments, budget), _FILLS[name])
        case [] if name in _NUMBERS:
            return np.array([[_NUMBERS[name]]])
        case [] if name == "idx_dcline":
            return {key: np.array([[column + 1.0]]) for key, column in idx_dcline.c.items()}
        case [value] if name in _ELEMENTWISE:
            return _real(name, _ELEMENTWISE[name], numeric(value))
        case [left, right] if name in _PAIRWISE:
            return binary(name, left, right, budget)
        case [value] if name in _REDUCTIONS and numeric(value).size:
            return _REDUCTIONS[name](numeric(value), axis=int(len(value) == 1), keepdims=True)
        case [value] if name in _SIZES:
            return np.atleast_2d(_SIZES[name](matrix_of(value)))
        case [value, axis] if name == "size" and scalar(axis) in (1, 2):
            return np.array([[matrix_of(value).shape[int(scalar(axis)) - 1]]], float)
        case [value] if name == "find":
            found = np.flatnonzero(numeric(value).ravel("F"))[:, None] + 1.0
            return found.T if len(value) == 1 else found
        case [dict() as struct, str() as key] if name == "isfield":
            return np.array([[key in struct]])
        case [str() as left, str() as right] if name == "strcmp":
            return np.array([[left == right]])
        case _ if name == "struct" and len(arguments) % 2 == 0:
            if all(isinstance(key, str) for key in arguments[::2]):
                return _struct(dict(zip(arguments[::2], arguments[1::2], strict=True)))
    raise MatlabError(f"{quote(name)} is not supported with these arguments.")


def _struct(fields: dict[str, Any]) -> Any:
    """A cell array as a value makes an array of structs, unless it has just one cell."""
    for key, value in fields.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            if value.size != 1:
                return Opaque("struct")
            fields[key] = value[0, 0]
    return fields


def _shape(arguments: list[Any], budget: Budget) -> tuple[int, int]:
    if len(arguments) == 1 and numeric(arguments[0]).size == 2:
        sizes = numeric(arguments[0]).ravel().tolist()
    else:
        sizes = [scalar(argument) for argument in arguments] or [1.0]
    if not all(size.is_integer() for size in sizes):
        raise MatlabError("a size must be a whole number.")
    rows, columns = max(sizes[0], 0), max(sizes[-1], 0)
    budget.allocate(rows, columns)
    return int(rows), int(columns)


def _real(name: str, function: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    result = function(*operands)
    if name in _REAL_ONLY:
        new = np.isnan(result)
        for operand in operands:
            new &= ~np.isnan(operand)
        if new.any():
            raise MatlabError(f"the result of {name!r} is a complex number.")
    return result


def binary(operator: str, left: Any, right: Any, budget: Budget) -> np.ndarray:
    """Apply an operator; sizes of 1 expand, as in MATLAB."""
    a, b = numeric(left), numeric(right)
    mismatch = f"{operator!r} cannot combine a {size_text(a)} and a {size_text(b)} matrix."
    if operator == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise MatlabError(mismatch + " For the product of each element, write '.*'.")
        budget.allocate(a.shape[0], b.shape[1])
        budget.spend(a.size * b.shape[1])
        return a @ b
    if (operator in ("/", "^") and b.size != 1) or (operator == "^" and a.size != 1):
        raise MatlabError(
            f"{operator!r} as a matrix operation is not supported. For each element on its own, "
            f"write '.{operator}'."
        )
    try:
        budget.allocate(*np.broadcast_shapes(a.shape, b.shape))
    except ValueError:
        raise MatlabError(mismatch) from None
    return _real(operator, _PAIRWISE[operator], a, b)


def unary(operator: str, value: Any, budget: Budget) -> np.ndarray:
    budget.spend(numeric(value).size)
    if operator in ("~", "!"):
        return ~logical(value)
    return -numeric(value) if operator == "-" else numeric(value)


def colon_range(bounds: list[Any], budget: Budget) -> np.ndarray:
    """Return ``start:stop`` or ``start:step:stop``."""
    start, *middle, stop = map(scalar, bounds)
    step = middle[0] if middle else 1.0
    if not np.isfinite([start, step, stop]).all():
        raise MatlabError("the bounds of a range must be finite.")
    count = max(np.floor((stop - start) / step + 1e-10) + 1, 0) if step else 0
    budget.allocate(count)
    return start + step * np.arange(count)[None, :]

"""Four frames at once: a number that is a SIMD vector, with one *lane* for each frame.

An array gets lanes by a last axis of length `WIDTH`. The kernels of the model and of the sparse
core reach their numbers only through `item`, `pair` and `blocks.load`, so the same source compiles
for one frame and for lanes. A function that is `traced` runs once, on symbols, while a kernel is
compiled, and leaves its instructions there.

Numba's disk cache does not notice edits here: delete ``__pycache__`` after one.
"""

from __future__ import annotations

import inspect
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from pp_robust_se.numerics.kernel import Floats, Function

WIDTH = 4
AVAILABLE = not numba.config.DISABLE_JIT
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INDEX = ir.IntType(32)

# The Taylor series of sin(x) / x and of cos(x) in x^2. Up to pi / 4 they are exact to rounding.
SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(18))  # exact from -1 to 1


def zeros(*shape: int) -> Floats:
    """Return an array with lanes, none of whose vectors straddles a cache line."""
    size = math.prod(shape) * WIDTH
    room = np.zeros(size + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + size].reshape(*shape, WIDTH)


class _LanesType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.unsafe if isinstance(other, types.Float) else None


class _TruthsType(types.Type):
    pass


LANES, _TRUTHS = _LanesType("Lanes"), _TruthsType("LaneTruths")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(_TruthsType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))
)


def splat(builder: Any, value: Any) -> Any:
    """Repeat a number in every lane."""
    one = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), value, INDEX(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(INDEX, WIDTH), None))


lower_cast(types.float64, _LanesType)(lambda context, builder, a, b, value: splat(builder, value))


class _Symbol:
    """A number, or lanes, in the code that is being emitted."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def plain(self, other: Any) -> Any:
        return other.value if isinstance(other, _Symbol) else ir.Constant(self.value.type, other)

    def emit(self, instruction: str, a: Any, b: Any) -> _Symbol:
        emit = getattr(self.builder, instruction)
        return _Symbol(self.builder, emit(self.plain(a), self.plain(b), flags=("contract", "nsz")))

    def call(self, intrinsic: str) -> _Symbol:
        kind = self.value.type
        name = f"llvm.{intrinsic}.{f'v{WIDTH}' * (kind == VECTOR)}f64"
        signature = ir.FunctionType(kind, [kind])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return _Symbol(self.builder, self.builder.call(function, [self.value]))

    def __add__(self, other: Any) -> _Symbol:
        return self.emit("fadd", self, other)

    def __sub__(self, other: Any) -> _Symbol:
        return self.emit("fsub", self, other)

    def __rsub__(self, other: Any) -> _Symbol:
        return self.emit("fsub", other, self)

    def __mul__(self, other: Any) -> _Symbol:
        return self.emit("fmul", self, other)

    def __truediv__(self, other: Any) -> _Symbol:
        return self.emit("fdiv", self, other)

    def __neg__(self) -> _Symbol:
        return 0.0 - self

    def __gt__(self, other: Any) -> _Symbol:
        return _Symbol(self.builder, self.builder.fcmp_ordered(">", self.value, self.plain(other)))

    __radd__, __rmul__ = __add__, __mul__


class _SymbolArray:
    """An array whose axes after the first have length 2, but for that of the lanes."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any, wide: bool) -> None:
        self._context, self._builder, self._kind, self._wide = context, builder, kind, wide
        self._array = context.make_array(kind)(context, builder, value)

    def _pointer(self, index: Any) -> Any:
        builder = self._builder
        first, *rest = index if isinstance(index, tuple) else (index,)
        rest = [first.type(k) for k in rest]
        if self._kind.layout != "C" and not self._wide:
            where = [first, *rest]
            return cgutils.get_item_pointer(self._context, builder, self._kind, self._array, where)
        for k in rest:
            first = builder.add(builder.mul(first, first.type(2)), k)
        data = self._array.data
        data = builder.bitcast(data, VECTOR.as_pointer()) if self._wide else data
        return builder.gep(data, [first], inbounds=True)

    def __getitem__(self, index: Any) -> _Symbol:
        return _Symbol(self._builder, self._builder.load(self._pointer(index), align=8))

    def __setitem__(self, index: Any, number: _Symbol) -> None:
        self._builder.store(number.value, self._pointer(index), align=8)


def has_lanes(kinds: Sequence[Any], ndim: int) -> bool:
    """Tell whether any of some types has lanes. An array without them has `ndim` axes."""
    return any(
        kind in (LANES, _TRUTHS)
        or (isinstance(kind, types.Array) and kind.ndim > ndim)
        or (isinstance(kind, types.BaseTuple) and LANES in kind)
        for kind in kinds
    )


def trace(
    body: Callable[..., Any], ndim: int, context: Any, builder: Any, signature: Any, values: Any
) -> Any:
    """Emit what `body` does. If one argument has lanes, all numbers get them."""
    wide = has_lanes(signature.args, ndim)

    def symbolic(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return _SymbolArray(context, builder, kind, value, wide)
        if isinstance(kind, types.Integer):
            return context.cast(builder, value, kind, types.intp)
        if isinstance(kind, types.BaseTuple):
            return tuple(map(symbolic, kind, cgutils.unpack_tuple(builder, value)))
        is_plain = wide and isinstance(kind, types.Float)
        if is_plain or kind in (LANES, _TRUTHS, types.float64, types.boolean):
            return _Symbol(builder, splat(builder, value) if is_plain else value)
        block = types.UniTuple(LANES, 4)  # a running sum
        return symbolic(block, context.cast(builder, value, kind, block))

    found = body(*map(symbolic, signature.args, values))
    if isinstance(found, tuple):
        return context.make_tuple(builder, signature.return_type, [one.value for one in found])
    return context.get_dummy_value() if found is None else found.value


def register(
    function: Any, arity: int, returns: Callable[..., Any], lower: Any, *patterns: Any
) -> None:
    """Give numba a function's return type and its code, for some `patterns` of types or for all."""
    typers = [lambda a: returns(a), lambda a, b: returns(a, b), lambda a, b, c: returns(a, b, c)]
    type_callable(function)(lambda context: typers[arity - 1])
    for pattern in patterns or [(types.Any,) * arity]:
        lower_builtin(function, *pattern)(lower)


def traced(count: int, ndim: int = 0) -> Callable[[Function], Function]:
    """Let kernels call a function that returns `count` numbers, with lanes or without."""

    def returns(*kinds: Any) -> Any:
        number = LANES if has_lanes(kinds, ndim) else types.float64
        return [types.none, number][count] if count < 2 else types.UniTuple(number, count)

    def decorate(function: Function) -> Function:
        arity = len(inspect.signature(function).parameters)
        register(function, arity, returns, lambda *call: trace(function, ndim, *call))
        return function

    return decorate


@traced(1, ndim=1)
def item(array: Floats, i: Any) -> Any:
    """Return number `i`."""
    return array[i]


@traced(0, ndim=1)
def set_item(array: Floats, i: Any, number: Any) -> None:
    """Overwrite number `i`."""
    array[i] = number


@traced(2, ndim=2)
def pair(array: Floats, i: Any) -> tuple[Any, Any]:
    """Return row `i` of an array of shape (n, 2)."""
    return array[i, 0], array[i, 1]


@traced(0, ndim=2)
def set_pair(array: Floats, i: Any, numbers: tuple[Any, Any]) -> None:
    """Overwrite row `i` of an array of shape (n, 2)."""
    array[i, 0], array[i, 1] = numbers


@traced(0, ndim=2)
def add_pair(array: Floats, i: Any, numbers: tuple[Any, Any]) -> None:
    """Add to row `i` of an array of shape (n, 2)."""
    array[i, 0], array[i, 1] = array[i, 0] + numbers[0], array[i, 1] + numbers[1]


@traced(2)
def times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    """Multiply two complex numbers, each given as its real and imaginary part."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@traced(1)
def where(condition: Any, a: Any, b: Any) -> Any:
    """Return `a` where the condition holds, and else `b`."""
    if isinstance(condition, _Symbol):
        return _Symbol(a.builder, a.builder.select(condition.value, a.value, b.value))
    return a if condition else b


@traced(1)
def larger(a: Any, b: Any) -> Any:
    """Return the larger of two numbers."""
    return where(a > b, a, b)


@traced(1)
def smaller(a: Any, b: Any) -> Any:
    """Return the smaller of two numbers."""
    return where(b > a, a, b)


@traced(1)
def nearest(x: Any) -> Any:
    """Round to a whole number."""
    return x.call("rint") if isinstance(x, _Symbol) else np.rint(x)


def _polynomial(coefficients: Sequence[float], x: _Symbol) -> Any:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _sine_and_cosine(angle: _Symbol) -> tuple[_Symbol, _Symbol]:
    x = 0.25 * (angle - 2 * math.pi * nearest(angle * (0.5 / math.pi)))
    sine, cosine = x * _polynomial(SINE, x * x), _polynomial(COSINE, x * x)
    for _ in range(2):
        sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
    return sine, cosine


def _arc_tangent(y: _Symbol, x: _Symbol) -> _Symbol:
    builder, double, found = y.builder, ir.DoubleType(), y.value
    signature = ir.FunctionType(double, [double] * 2)
    function = cgutils.get_or_insert_function(builder.module, signature, "atan2")
    for lane in map(INDEX, range(WIDTH)):
        angle = builder.call(function, [builder.extract_element(v.value, lane) for v in (y, x)])
        found = builder.insert_element(found, angle, lane)
    return _Symbol(builder, found)


def _overload(function: Any, arity: int, body: Any = None, result: Any = LANES) -> None:
    """Extend one of Python's functions to lanes."""
    mixed = [(LANES, LANES), (LANES, types.Float), (types.Float, LANES)]
    register(
        function,
        arity,
        lambda *kinds: result if LANES in kinds else None,
        lambda *call: trace(body or function, 0, *call),
        *(mixed if arity == 2 else [(LANES,)]),
    )


for _name in ("add", "sub", "mul", "truediv", "iadd", "isub", "imul"):
    _overload(getattr(operator, _name), 2)
_overload(operator.neg, 1)
_overload(operator.gt, 2, result=_TRUTHS)
_overload(abs, 1, lambda x: x.call("fabs"))
_overload(math.sqrt, 1, lambda x: x.call("sqrt"))
_overload(math.exp, 1, lambda x: _polynomial(_EXPONENTIAL, x))
_overload(math.sin, 1, lambda x: _sine_and_cosine(x)[0])
_overload(math.cos, 1, lambda x: _sine_and_cosine(x)[1])
_overload(math.atan2, 2, _arc_tangent)

"""2x2 blocks as SIMD vectors, for use inside kernels.

A block is ``(a00, a01, a10, a11)``, and an array of n blocks is C-contiguous with shape
(n, 2, 2). Numba does not vectorize such short straight-line code by itself, so each operation is
also given to LLVM as vector instructions. The Python bodies define what they do, and run when the
compiler is switched off. They also serve blocks with lanes, in arrays of shape (n, 2, 2, lanes).

Numba's disk cache does not notice edits here: delete ``__pycache__`` after one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import lower_cast, models, register_model

from pp_robust_se.numerics import lanes
from pp_robust_se.numerics.kernel import Floats, Function

Block = tuple[float, float, float, float]

_BLOCK = types.UniTuple(types.float64, 4)
_WIDE_BLOCK = types.UniTuple(lanes.LANES, 4)
_LANE = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_FLAGS = ("contract", "reassoc", "nsz")


class _SumType(types.Type):
    """A block that stays one vector. Across a loop, LLVM would keep a tuple as four numbers."""

    def unify(self, context: Any, other: Any) -> Any:
        return other if other == _WIDE_BLOCK else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.unsafe if other == _WIDE_BLOCK else None


@register_model(_SumType)
class _SumModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_SUM = _SumType("BlockSum")


@lower_cast(_SumType, types.UniTuple)
def _widen_sum(context: Any, builder: Any, source: Any, target: Any, total: Any) -> Any:
    numbers = [builder.extract_element(total, _LANE(k)) for k in range(4)]
    return context.make_tuple(builder, target, [lanes.splat(builder, one) for one in numbers])


def _compiled_as(emit: Callable[..., Any], returns: Any = _BLOCK) -> Callable[[Function], Function]:
    """Make kernels run `emit`, which gets blocks as vectors and arrays as pointers to them."""

    def convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            data = context.make_array(kind)(context, builder, value).data
            return builder.bitcast(data, _VECTOR.as_pointer())
        if isinstance(kind, types.Integer):
            return context.cast(builder, value, kind, types.intp)
        if kind == _SUM:
            return value
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(4):
            vector = builder.insert_element(vector, builder.extract_value(value, lane), _LANE(lane))
        return vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        result = emit(builder, *(convert(context, builder, *pair) for pair in pairs))
        if returns is types.none:
            return context.get_dummy_value()
        if returns is _SUM:
            return result
        numbers = [builder.extract_element(result, _LANE(lane)) for lane in range(4)]
        return context.make_tuple(builder, _BLOCK, numbers)

    def result_type(*kinds: Any) -> Any:
        return _WIDE_BLOCK if returns is not types.none and lanes.has_lanes(kinds, 3) else returns

    def register(function: Function) -> Function:
        def either(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if lanes.has_lanes(signature.args, 3):
                return lanes.trace(function, 3, context, builder, signature, values)
            return lower(context, builder, signature, values)

        lanes.register(function, function.__code__.co_argcount, result_type, either)
        return function

    return register


def _shuffle(builder: Any, vector: Any, *order: int) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_LANE, 4), order))


def _emit_product(builder: Any, a: Any, b: Any) -> Any:
    terms = [
        builder.fmul(
            _shuffle(builder, a, k, k, k + 2, k + 2),
            _shuffle(builder, b, 2 * k, 2 * k + 1, 2 * k, 2 * k + 1),
            flags=_FLAGS,
        )
        for k in range(2)
    ]
    return builder.fadd(*terms, flags=_FLAGS)


@_compiled_as(lambda builder, array, i: builder.load(builder.gep(array, [i]), align=8))
def load(array: Floats, i: Any) -> Block:
    """Return block `i`."""
    return array[i, 0, 0], array[i, 0, 1], array[i, 1, 0], array[i, 1, 1]


@_compiled_as(
    lambda builder, array, i, a: builder.store(a, builder.gep(array, [i]), align=8), types.none
)
def store(array: Floats, i: Any, a: Block) -> None:
    """Overwrite block `i`."""
    array[i, 0, 0], array[i, 0, 1], array[i, 1, 0], array[i, 1, 1] = a


@_compiled_as(lambda builder, a: a, _SUM)
def sum_from(a: Block) -> Block:
    """Start a running sum. The functions here take it as a block, but it cannot be indexed."""
    return a


# Without reassociation, so that a running sum waits for one addition, not two multiply-adds.
@_compiled_as(lambda builder, total, a: builder.fadd(total, a, flags=("contract",)), _SUM)
def accumulate(total: Block, a: Block) -> Block:
    """Return the running sum with `a` added."""
    return plus(total, a)


@_compiled_as(lambda builder, total: total)
def entries(total: Block) -> Block:
    """Return a running sum as a plain block."""
    return total


@_compiled_as(lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
def plus(a: Block, b: Block) -> Block:
    """Return a + b."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@_compiled_as(lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
def minus(a: Block, b: Block) -> Block:
    """Return a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@_compiled_as(lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
def elementwise(a: Block, b: Block) -> Block:
    """Return the entry-by-entry product."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@_compiled_as(_emit_product)
def product(a: Block, b: Block) -> Block:
    """Return the matrix product a b."""
    return (
        a[0] * b[0] + a[1] * b[2],
        a[0] * b[1] + a[1] * b[3],
        a[2] * b[0] + a[3] * b[2],
        a[2] * b[1] + a[3] * b[3],
    )


@_compiled_as(lambda builder, a: _shuffle(builder, a, 0, 2, 1, 3))
def transpose(a: Block) -> Block:
    """Return a'."""
    return a[0], a[2], a[1], a[3]


ZERO = (0.0, 0.0, 0.0, 0.0)

"""A fixed-width vector type for kernels.

Our inner loops are too short for the compiler's own vectoriser to pay off. These vectors take
the usual arithmetic, `min` and `max`, mix with scalars, and become whatever vector instructions
the CPU has.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16  # Single floats in the usual vector.
_CACHE_LINE = 64  # Bytes.
intrinsic: Any = extending.intrinsic  # Its stubs forget that callers leave out the first argument.


def aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Make an empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    first = -raw.ctypes.data % _CACHE_LINE
    return raw[first : first + size].view(dtype).reshape(shape)


class Vector(types.Type):
    """The numba type of `width` floats that are computed on together."""

    def __init__(self, dtype: types.Float, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _emit_pointer(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    """Emit the address of a vector in an array.

    An integer index counts elements from the array's start, and a tuple indexes its leading axes.
    """
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    if isinstance(index_type, types.Tuple | types.UniTuple):
        given = zip(cgutils.unpack_tuple(builder, args[1]), index_type.types, strict=True)
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        indices += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(indices))
        element = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    else:
        element = builder.gep(array.data, [context.cast(builder, args[1], index_type, types.intp)])
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


def _emit_broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """Emit a vector with a scalar in every lane. A vector stays as it is."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    mask = ir.Constant(ir.VectorType(ir.IntType(32), vector.width), None)
    return builder.shuffle_vector(first, empty, mask)


@intrinsic(prefer_literal=True)
def load(typer: Any, array: Any, index: Any, width: Any) -> Any:
    """Read `width` consecutive elements of a C-ordered array. Bounds are not checked."""
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = Vector(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_emit_pointer(context, builder, signature, args, vector), align=4)

    return vector(array, index, width), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to consecutive elements of a C-ordered array. Bounds are not checked."""
    if array.dtype != vector.dtype or array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _emit_pointer(context, builder, signature, args, vector), align=4)
        return context.get_dummy_value()

    return types.none(array, index, vector), generate


@intrinsic(prefer_literal=True)
def filled(typer: Any, value: Any, width: Any) -> Any:
    """Make a vector with one float in every lane."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = Vector(value, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_broadcast(context, builder, args[0], value, vector)

    return vector(value, width), generate


@intrinsic
def sqrt(typer: Any, vector: Any) -> Any:
    """Take the square root of every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        name = f"llvm.sqrt.v{vector.width}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, args)

    return vector(vector), generate


@intrinsic(prefer_literal=True)
def where(typer: Any, left: Any, comparison: Any, right: Any, chosen: Any, other: Any) -> Any:
    """Take `chosen` in the lanes where a comparison such as ">" holds, and `other` in the rest.

    All but `left` may be scalars.
    """
    if not isinstance(comparison, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args[2:], signature.args[2:], strict=True)
        limit, *choices = (_emit_broadcast(context, builder, *pair, left) for pair in pairs)
        holds = builder.fcmp_ordered(comparison.literal_value, args[0], limit)
        return builder.select(holds, *choices)

    return left(left, comparison, right, chosen, other), generate


@intrinsic
def summed(typer: Any, vector: Any) -> Any:
    """Sum the lanes, by adding the vector's two halves until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        half = vector.width // 2
        while half:
            lanes = ir.VectorType(ir.IntType(32), half)
            low = builder.shuffle_vector(value, value, lanes(list(range(half))))
            high = builder.shuffle_vector(value, value, lanes(list(range(half, 2 * half))))
            value = builder.fadd(low, high)
            half //= 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), generate


@intrinsic
def store_where(typer: Any, array: Any, index: Any, vector: Any, weights: Any) -> Any:
    """Write one after another the lanes whose weight is positive, and return their number.

    The array needs room for the whole vector, as other values follow them.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_kept = builder.fcmp_ordered(">", args[3], ir.Constant(args[3].type, None))
        mask = builder.zext(builder.bitcast(is_kept, ir.IntType(vector.width)), cgutils.intp_t)
        # For each mask, this table lists the kept lanes first. The CPU then shuffles in one step.
        bits = np.arange(2**vector.width)[:, None] >> np.arange(vector.width) & 1
        orders = np.argsort(-bits, axis=1, kind="stable").astype(np.uint8)
        table = context.insert_const_bytes(builder.module, orders.tobytes())
        row = ir.VectorType(ir.IntType(8), vector.width)
        order = builder.load(builder.gep(builder.bitcast(table, row.as_pointer()), [mask]), align=1)
        order = builder.zext(order, ir.VectorType(ir.IntType(32), vector.width))
        packed = args[2]
        for lane in map(ir.IntType(32), range(vector.width)):
            value = builder.extract_element(args[2], builder.extract_element(order, lane))
            packed = builder.insert_element(packed, value, lane)
        builder.store(packed, _emit_pointer(context, builder, signature, args, vector), align=4)
        return builder.ctpop(mask)

    return types.intp(array, index, vector, weights), generate


def _define_lanewise(emit: Callable[[Any, Any, Any], Any], *functions: Any) -> None:
    """Let functions of two vectors, or of a vector and a scalar, compile to what `emit` builds.

    With numba's `overload`, each would be compiled on its own for every pair of types.
    """

    def find_type(left, right):  # type: ignore[no-untyped-def]  # numba reads the signature.
        return next((side for side in (left, right) if isinstance(side, Vector)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_emit_broadcast(context, builder, *pair, vector) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda context: find_type)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(generate)


def _emit_arithmetic(instruction: str, builder: Any, left: Any, right: Any) -> Any:
    return getattr(builder, instruction)(left, right, flags=["contract"])


def _emit_choice(comparison: str, builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


_define_lanewise(partial(_emit_arithmetic, "fadd"), operator.add, operator.iadd)
_define_lanewise(partial(_emit_arithmetic, "fsub"), operator.sub, operator.isub)
_define_lanewise(partial(_emit_arithmetic, "fmul"), operator.mul, operator.imul)
_define_lanewise(partial(_emit_arithmetic, "fdiv"), operator.truediv, operator.itruediv)
_define_lanewise(partial(_emit_choice, "<"), min)
_define_lanewise(partial(_emit_choice, ">"), max)

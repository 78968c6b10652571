"""Vectors of floats for kernels, to do the same arithmetic on several problems at once.

A vector has one *lane* per problem. It takes `+`, `-`, `*`, `/`, `abs` and comparisons, with another vector
or with a number. A comparison gives a *mask*, which takes `&`, `|` and `~`. Each lane gets exactly the bits
that a single float would, on any processor. A kernel that uses :func:`where` in place of `if`, `min` and
`max` works on floats and on vectors alike.

Only :func:`aligned_zeros` can be called from Python.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion

from mixlane._numeric.compiled import Floats

LANES = 8
"""Two registers of a usual processor, so that it has other work while it waits for a sum."""
_FLOATS, _INTEGERS, _BITS = (
    ir.VectorType(lane, LANES) for lane in (ir.DoubleType(), ir.IntType(64), ir.IntType(1))
)
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def aligned_zeros(*shape: int) -> Floats:
    """Like ``np.zeros``, but starting where a line of the processor's cache does, as vectors load fastest."""
    room = np.zeros(math.prod(shape) + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first - LANES].reshape(shape)


class _Vector(types.Type):  # type: ignore[misc]
    """A variable that holds a number first and a vector later is a vector throughout."""

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


class _Mask(types.Type):  # type: ignore[misc]
    pass


_VECTOR, _MASK = _Vector("vector"), _Mask("mask")
extending.register_model(_Vector)(lambda *args: extending.models.PrimitiveModel(*args, _FLOATS))
extending.register_model(_Mask)(lambda *args: extending.models.PrimitiveModel(*args, _BITS))


def _in_every_lane(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    number = context.cast(builder, value, given, types.float64)
    first = builder.insert_element(_FLOATS(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


extending.lower_cast(types.Number, _Vector)(_in_every_lane)


def _define(function: Any, operand: Any, result: Any, build: Callable[..., Any], arity: int = 2) -> None:
    """Teach Numba an operator on vectors or masks. ``build`` takes LLVM's builder and the operands."""

    def result_type(*given: Any) -> Any:
        fits = all(one == operand or isinstance(one, types.Number) for one in given)
        return result if operand in given and fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return build(builder, *(context.cast(builder, value, given, operand) for value, given in operands))

    kind = type(operand)
    if arity == 1:
        extending.type_callable(function)(lambda context: lambda a: result_type(a))
        extending.lower_builtin(function, kind)(lower)
    else:
        extending.type_callable(function)(lambda context: lambda a, b: result_type(a, b))
        for kinds in (kind, kind), (kind, types.Number), (types.Number, kind):
            extending.lower_builtin(function, *kinds)(lower)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _absolute(builder: Any, vector: Any) -> Any:
    without_sign = builder.and_(builder.bitcast(vector, _INTEGERS), _INTEGERS((1 << 63) - 1))
    return builder.bitcast(without_sign, _FLOATS)


def _define_operators() -> None:
    for name, instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in getattr(operator, name), getattr(operator, f"i{name}"):
            _define(function, _VECTOR, _VECTOR, getattr(ir.IRBuilder, instruction))
    for name, symbol in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
        _define(getattr(operator, name), _VECTOR, _MASK, _comparison(symbol))
    _define(operator.neg, _VECTOR, _VECTOR, ir.IRBuilder.fneg, arity=1)
    _define(abs, _VECTOR, _VECTOR, _absolute, arity=1)
    _define(operator.and_, _MASK, _MASK, ir.IRBuilder.and_)
    _define(operator.or_, _MASK, _MASK, ir.IRBuilder.or_)
    _define(operator.invert, _MASK, _MASK, ir.IRBuilder.not_, arity=1)


_define_operators()


@_intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """``a`` where the condition holds, and else ``b``. The condition is a mask or a Boolean."""
    result = _VECTOR if condition == _MASK or _VECTOR in (a, b) else types.float64
    signature = result(condition if condition == _MASK else types.boolean, result, result)
    return signature, lambda context, builder, signature, values: builder.select(*values)


@_intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    """Whether a mask holds in any lane. A Boolean is returned as it is."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES if condition == _MASK else 1))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), lower


@_intrinsic
def in_lane(typing: Any, values: Any, lane: Any) -> Any:
    """One lane of a vector or of a mask."""
    signature = (types.boolean if values == _MASK else types.float64)(values, types.intp)
    return signature, lambda context, builder, signature, given: builder.extract_element(*given)


@_intrinsic
def power_of_two(typing: Any, holder: Any) -> Any:
    """2**n for a float or vector that holds the whole number n in its lowest bits, from −1022 to 1023."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = _INTEGERS if holder == _VECTOR else _INTEGERS.element
        exponent = builder.add(builder.bitcast(values[0], integers), integers(_EXPONENT_BIAS))
        return builder.bitcast(builder.shl(exponent, integers(_MANTISSA_BITS)), values[0].type)

    return holder(holder), lower


@_intrinsic
def as_vectors(typing: Any, arrays: Any) -> Any:
    """View a named tuple of float arrays as arrays of vectors. Their last axis must have LANES entries.

    The views do not keep the arrays alive, so these must be arguments of the kernel that Python called.
    """
    if not all(array.dtype == types.float64 and array.layout == "C" for array in arrays):
        return None
    views = [types.Array(_VECTOR, array.ndim - 1, "C", aligned=False) for array in arrays]
    result = types.BaseTuple.from_types(views, arrays.instance_class)

    def view(context: Any, builder: Any, array_type: Any, view_type: Any, value: Any) -> Any:
        floats = context.make_array(array_type)(context, builder, value)
        vectors = context.make_array(view_type)(context, builder)
        context.populate_array(
            vectors,
            data=builder.bitcast(floats.data, vectors.data.type),
            shape=cgutils.unpack_tuple(builder, floats.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, floats.strides)[:-1],
            itemsize=8 * LANES,
            meminfo=None,
        )
        return vectors._getvalue()

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        members = zip(arrays, views, cgutils.unpack_tuple(builder, values[0]), strict=True)
        return context.make_tuple(builder, result, [view(context, builder, *member) for member in members])

    return result(arrays), lower

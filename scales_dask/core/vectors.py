"""Vectors for kernels: LANES float32 numbers that the processor works on at once, and keeps in its registers.

Arithmetic and comparisons act on each lane, and a plain number stands for itself in all lanes. A comparison gives a
mask, which takes `&`, `|` and `~`, and counts as 0 or 1 in arithmetic. No index is checked, nor may it be negative.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Vector: TypeAlias = Any
Mask: TypeAlias = Any


class _Lanes(types.Type):
    """numba's type of a vector or a mask."""


_VECTOR, _MASK = _Lanes("vector"), _Lanes("mask")
_FLOATS, _BITS, _INTEGERS = (ir.VectorType(each, LANES) for each in (ir.FloatType(), ir.IntType(1), ir.IntType(32)))
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS if kind == _MASK else _FLOATS))


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: _Lanes) -> Any:
    if isinstance(kind, _Lanes):
        return value if kind == wanted else builder.uitofp(value, _FLOATS)
    number = context.cast(builder, value, kind, types.float32)
    number, lanes = (builder.trunc(value, _BITS.element), _BITS) if wanted == _MASK else (number, _FLOATS)
    first = builder.insert_element(lanes(ir.Undefined), number, _INTEGERS.element(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _define(function: Any, takes: list[_Lanes], gives: Any, emit: Callable[..., Any]) -> None:
    """Teach numba a function of vectors. `emit` gets LLVM's builder and the arguments."""

    def result(*kinds: Any) -> Any:
        is_ours = any(isinstance(kind, _Lanes) for kind in kinds)
        return gives if is_ours or function.__module__ == __name__ else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = zip(values, signature.args, takes, strict=True)
        return emit(builder, *(_converted(context, builder, *argument) for argument in arguments))

    typer = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))[len(takes) - 1]
    type_callable(function)(lambda context: typer)
    for kinds in product((_Lanes, types.Number, types.Boolean), repeat=len(takes)):
        if _Lanes in kinds or function.__module__ == __name__:
            lower_builtin(function, *kinds)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [value])

    return emit


def vector(number: Any) -> Vector:
    """The number in every lane."""


def where(mask: Mask, chosen: Vector, other: Vector) -> Vector:
    """As `np.where`."""


def anywhere(mask: Mask) -> Any:
    """As `np.any`."""


def total(values: Vector) -> Any:
    """As `np.sum`."""


def at_least(value: Any, floor: Any) -> Any:
    """For arrays too. In a kernel this is one instruction, and NaN gives the floor."""
    return np.maximum(value, floor)


def at_most(value: Any, ceiling: Any) -> Any:
    return np.minimum(value, ceiling)


def _sum(builder: Any, values: Any) -> Any:
    return reduce(builder.fadd, (builder.extract_element(values, _INTEGERS.element(lane)) for lane in range(LANES)))


_ONE, _TWO = [_VECTOR], [_VECTOR, _VECTOR]
for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _TWO, _VECTOR, getattr(ir.IRBuilder, _emit))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _TWO, _MASK, lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b))
_define(operator.ne, _TWO, _MASK, lambda builder, a, b: builder.fcmp_unordered("!=", a, b))
_define(operator.and_, [_MASK, _MASK], _MASK, ir.IRBuilder.and_)
_define(operator.or_, [_MASK, _MASK], _MASK, ir.IRBuilder.or_)
_define(operator.invert, [_MASK], _MASK, lambda builder, a: builder.xor(a, _BITS([1] * LANES)))
_define(abs, _ONE, _VECTOR, _llvm("fabs"))
_define(math.sqrt, _ONE, _VECTOR, _llvm("sqrt"))
_define(vector, _ONE, _VECTOR, lambda builder, a: a)
_define(where, [_MASK, *_TWO], _VECTOR, ir.IRBuilder.select)
_define(at_least, _TWO, _VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(at_most, _TWO, _VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(total, _ONE, types.float32, _sum)
_define(anywhere, [_MASK], types.boolean, lambda b, mask: cgutils.is_true(b, b.bitcast(mask, ir.IntType(LANES))))


def align_stack(builder: Any) -> None:
    """Else LLVM spills vectors across cache lines and pages, and a kernel's speed depends on where its stack lies."""
    builder.function.attributes.alignstack = 32
    builder.function.attributes.add("nounwind")  # true of any kernel; llvmlite writes no alignment without another


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the vector that starts at an index of an array, which are a call's first two arguments."""
    align_stack(builder)
    (kind, index_kinds, *_), index = signature.args, cgutils.unpack_tuple(builder, values[1])
    index = [context.cast(builder, *each, types.intp) for each in zip(index, index_kinds, strict=True)]
    first = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, values[0]), index
    )
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer())


def _intrinsic(function: Callable[..., Any]) -> Any:
    """Callers leave out the first argument, which type checkers cannot know."""
    return intrinsic(function)


def _is_plain(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.dtype in (types.float32, types.uint16) and len(index) == array.ndim


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """LANES values of a contiguous array of float32 or uint16, from this tuple of indices on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, signature, values), align=1)
        return loaded if array.dtype == types.float32 else builder.uitofp(loaded, _FLOATS)

    return (_VECTOR(array, index), lower) if _is_plain(array, index) else None


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, stored = _address(context, builder, signature, values), values[2]
        if array.dtype == types.uint16:
            stored = builder.trunc(builder.fptosi(stored, _INTEGERS), address.type.pointee)
        builder.store(stored, address, align=1)

    return (types.none(array, index, _VECTOR), lower) if _is_plain(array, index) and array.mutable else None


@_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring into the cache what a later `load` will want. The index may lie beyond the array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INTEGERS.element] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(_INTEGERS.element, (0, 3, 1))])  # to be read, kept close, as data

    return (types.none(array, index), lower) if _is_plain(array, index) else None


@_intrinsic
def vectors_at(typing: Any, array: Any, index: Any) -> Any:
    """A row of some `scratch`, as vectors that can be indexed."""
    return (types.CPointer(_VECTOR)(array, index), _address) if _is_plain(array, index) else None


def scratch(rows: int, length: int) -> np.ndarray:
    """Zeros for some rows of vectors, which start on a multiple of their size."""
    memory = np.zeros((rows * length + 1) * LANES, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + rows * length * LANES].reshape(rows, -1)

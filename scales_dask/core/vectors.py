"""Vectors for kernels: some float32 numbers that the processor works on at once, and keeps in its registers.

Arithmetic and comparisons act on each lane, and a plain number stands for itself in all lanes. A comparison gives a
mask, which takes `&`, `|` and `~`, and counts as 0 or 1 in arithmetic. LLVM lowers them to whatever the processor has.
An index is a tuple, or else a place in the flattened array. None is checked, nor may one be negative.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

LANES = 16
Vector: TypeAlias = Any
Mask: TypeAlias = Any


intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
INDEX = ir.IntType(32)


class Lanes(types.Type):
    """numba's type of a vector or a mask."""

    def __init__(self, count: int, is_mask: bool = False) -> None:
        super().__init__(f"{'mask' if is_mask else 'vector'}{count}")
        self.count, self.is_mask = count, is_mask

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.IntType(1) if self.is_mask else ir.FloatType(), self.count)


extending.register_model(Lanes)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, kind.llvm))
_VECTOR, _MASK = False, True  # what a function takes or gives, if not a plain number


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value if kind == wanted else builder.uitofp(value, wanted.llvm)
    is_mask, lanes = wanted.is_mask, wanted.llvm
    number = builder.trunc(value, lanes.element) if is_mask else context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(lanes(ir.Undefined), number, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, wanted.count)(None))


def _define(function: Any, takes: list[bool], gives: Any, emit: Callable[..., Any]) -> None:
    """Teach numba a function of vectors of one length. `emit` gets LLVM's builder and the arguments."""

    def length(kinds: Any) -> int | None:
        counts = {kind.count for kind in kinds if isinstance(kind, Lanes)}
        counts = counts or ({LANES} if function.__module__ == __name__ else set())
        return counts.pop() if len(counts) == 1 else None

    def result(*kinds: Any) -> Any:
        return (count := length(kinds)) and (Lanes(count, gives) if isinstance(gives, bool) else gives)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = (Lanes(length(signature.args) or LANES, is_mask) for is_mask in takes)
        arguments = zip(values, signature.args, wanted, strict=True)
        return emit(builder, *(_converted(context, builder, *argument) for argument in arguments))

    typer = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))[len(takes) - 1]
    extending.type_callable(function)(lambda context: typer)
    for kinds in product((Lanes, types.Number, types.Boolean), repeat=len(takes)):
        if Lanes in kinds or function.__module__ == __name__:
            extending.lower_builtin(function, *kinds)(lower)


def _llvm(name: str, *first: Any, assumed: tuple[str, ...] = ()) -> Callable[..., Any]:
    """One of LLVM's own functions of a vector."""

    def emit(builder: Any, value: Any) -> Any:
        gives = value.type.element if "reduce" in name else value.type
        kind = ir.FunctionType(gives, [each.type for each in (*first, value)])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{value.type.count}f32")
        return builder.call(function, [*first, value], fastmath=assumed)

    return emit


def where(mask: Mask, chosen: Vector, other: Vector) -> Vector:
    """As `np.where`."""


def anywhere(mask: Mask) -> Any:
    """As `np.any`."""


def total(values: Vector) -> Any:
    """As `np.sum`."""


def lowest(values: Vector) -> Any:
    """As `np.min`, but no lane may be NaN."""


def at_least(value: Any, floor: Any) -> Any:
    """For arrays too. In a kernel this is one instruction, and NaN gives the floor."""
    return np.maximum(value, floor)


def at_most(value: Any, ceiling: Any) -> Any:
    return np.minimum(value, ceiling)


_ONE, _TWO = [_VECTOR], [_VECTOR, _VECTOR]
for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _TWO, _VECTOR, getattr(ir.IRBuilder, _emit))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _TWO, _MASK, lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b))
_define(operator.ne, _TWO, _MASK, lambda builder, a, b: builder.fcmp_unordered("!=", a, b))
_define(operator.and_, [_MASK, _MASK], _MASK, ir.IRBuilder.and_)
_define(operator.or_, [_MASK, _MASK], _MASK, ir.IRBuilder.or_)
_define(operator.invert, [_MASK], _MASK, lambda builder, a: builder.xor(a, a.type([1] * a.type.count)))
_define(abs, _ONE, _VECTOR, _llvm("fabs"))
_define(math.sqrt, _ONE, _VECTOR, _llvm("sqrt"))
_define(where, [_MASK, *_TWO], _VECTOR, ir.IRBuilder.select)
_define(at_least, _TWO, _VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(at_most, _TWO, _VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(total, _ONE, types.float32, _llvm("vector.reduce.fadd", ir.FloatType()(-0.0), assumed=("reassoc",)))
_define(lowest, _ONE, types.float32, _llvm("vector.reduce.fmin", assumed=("nnan", "nsz")))
_define(anywhere, [_MASK], types.boolean, lambda b, a: cgutils.is_true(b, b.bitcast(a, ir.IntType(a.type.count))))


def _address(context: Any, builder: Any, signature: Any, values: Any, count: int = LANES) -> Any:
    """Of the vector that starts at an index of an array, which are a call's first two arguments."""
    # Else LLVM spills vectors across cache lines and pages, and a kernel's speed depends on where its stack lies.
    builder.function.attributes.alignstack = 32
    builder.function.attributes.add("nounwind")  # true of any kernel; llvmlite writes no alignment without another
    kind, index_kind, *_ = signature.args
    array = context.make_array(kind)(context, builder, values[0])
    if isinstance(index_kind, types.BaseTuple):
        index = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        places = [context.cast(builder, *each, types.intp) for each in index]
        first = cgutils.get_item_pointer(context, builder, kind, array, places)
    else:
        first = builder.gep(array.data, [context.cast(builder, values[1], index_kind, types.intp)])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer())


def _is_plain(array: Any, index: Any) -> bool:
    fits = not isinstance(index, types.BaseTuple) or len(index) == array.ndim
    return array.layout == "C" and array.dtype in (types.float32, types.uint16) and fits


def makers(count: int) -> tuple[Any, Any]:
    """The two ways to begin a vector of this many lanes."""
    kind = Lanes(count)

    def vector(typing: Any, number: Any) -> Any:
        """The number in every lane."""
        return kind(number), lambda context, builder, _, values: _converted(context, builder, values[0], number, kind)

    def load(typing: Any, array: Any, index: Any) -> Any:
        """The values of a contiguous array of float32 or uint16, from this index on."""

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            loaded = builder.load(_address(context, builder, signature, values, count), align=1)
            return loaded if array.dtype == types.float32 else builder.uitofp(loaded, kind.llvm)

        return (kind(array, index), lower) if _is_plain(array, index) else None

    return intrinsic(vector), intrinsic(load)


vector, load = makers(LANES)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, stored = _address(context, builder, signature, values, value.count), values[2]
        if array.dtype == types.uint16:
            stored = builder.trunc(builder.fptosi(stored, ir.VectorType(INDEX, value.count)), address.type.pointee)
        builder.store(stored, address, align=1)

    fits = _is_plain(array, index) and array.mutable and isinstance(value, Lanes) and not value.is_mask
    return (types.none(array, index, value), lower) if fits else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring into the cache what a later `load` will want. The index may lie beyond the array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[INDEX] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(INDEX, (0, 3, 1))])  # to be read, kept close, as data

    return (types.none(array, index), lower) if _is_plain(array, index) else None


@intrinsic
def vectors_at(typing: Any, array: Any, index: Any) -> Any:
    """A row of some `scratch`, as vectors that can be indexed."""
    return (types.CPointer(Lanes(LANES))(array, index), _address) if _is_plain(array, index) else None


def scratch(rows: int, length: int) -> np.ndarray:
    """Zeros for some rows of vectors, which start on a multiple of their size."""
    memory = np.zeros((rows * length + 1) * LANES, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + rows * length * LANES].reshape(rows, -1)

"""Eight float32 values at a time, for numba kernels whose rows are too short for the compiler to vectorise.

LLVM lowers the vector type to whatever the processor has. Indices are into the flattened, C-ordered array, and
are not checked.
"""

import operator
from functools import partial
from typing import Any

import numba as nb
from llvmlite import ir
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ...core.vectors import align_stack

LANES = 8
Lanes = Any  # for annotations
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
# Shuffles that are single instructions on x86, and together quicker than its horizontal addition.
_STAGES = ((0, 8, 1, 9, 4, 12, 5, 13), 2), ((0, 1, 8, 9, 4, 5, 12, 13), 2), ((0, 1, 2, 3, 8, 9, 10, 11), 4)

intrinsic: Any = nb.extending.intrinsic  # its stubs count the typing context as an argument


class _Lanes(nb.types.Type):
    pass


_lanes = _Lanes("float32x8")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    align_stack(builder)
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _is_floats(array: Any) -> bool:
    return array.dtype == nb.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_lanes(array, nb.intp), build) if _is_floats(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (nb.none(array, nb.intp, _lanes), build) if _is_floats(array) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Begin to bring a value into the cache. The index may lie beyond the array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, into the second cache, as data
        return context.get_dummy_value()

    return (nb.none(array, nb.intp), build) if _is_floats(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One value in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))

    return _lanes(nb.float32), build


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_FLOAT, [_FLOAT, _VECTOR])
        reduce = builder.module.declare_intrinsic(f"llvm.vector.reduce.fadd.v{LANES}f32", fnty=kind)
        return builder.call(reduce, [_FLOAT(-0.0), args[0]], fastmath=("reassoc",))

    return nb.float32(_lanes), build


@intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """The `total` of each in a tuple of LANES vectors, in a third of the time that each alone would take."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = cgutils.unpack_tuple(builder, args[0])
        for stage in _STAGES:
            sums = [builder.fadd(*halves) for halves in _interleaved(builder, sums, *stage)]
        return sums[0]

    return (_lanes(vectors), build) if vectors == nb.types.UniTuple(_lanes, LANES) else None


def _interleaved(builder: Any, vectors: list[Any], lanes: tuple[int, ...], step: int) -> list[list[Any]]:
    """For each pair of vectors, these lanes of the two, and those `step` further on."""
    picks = [ir.VectorType(_INDEX, LANES)([lane + side for lane in lanes]) for side in (0, step)]
    pairs = zip(vectors[::2], vectors[1::2], strict=True)
    return [[builder.shuffle_vector(*pair, pick) for pick in picks] for pair in pairs]


@intrinsic
def lowest(_: Any, values: Any) -> Any:
    """The least of the lanes, of which none may be NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_FLOAT, [_VECTOR])
        reduce = builder.module.declare_intrinsic(f"llvm.vector.reduce.fmin.v{LANES}f32", fnty=kind)
        return builder.call(reduce, args, fastmath=("nnan", "nsz"))

    return nb.float32(_lanes), build


@intrinsic
def transpose(_: Any, source: Any, starts: Any, offset: Any, target: Any, index: Any, stride: Any) -> Any:
    """Lane k of the vector at `index + n × stride` becomes `source[starts[k] + offset + n]`, for n below LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, starts, target = (context.make_array(signature.args[n])(context, builder, args[n]) for n in (0, 1, 3))

        def at(array: Any, *steps: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [builder.add(*steps)]), _VECTOR.as_pointer())

        firsts = (builder.load(builder.gep(starts.data, [_INDEX(k)])) for k in range(LANES))
        rows = [builder.load(at(source, first, args[2]), align=4) for first in firsts]
        for stage in _STAGES:
            rows = [half for halves in zip(*_interleaved(builder, rows, *stage), strict=True) for half in halves]
        for n, row in zip((0, 2, 1, 3, 4, 6, 5, 7), rows, strict=True):
            builder.store(row, at(target, args[4], builder.mul(args[5], args[5].type(n))), align=4)
        return context.get_dummy_value()

    fits = _is_floats(source) and _is_floats(target) and starts.dtype == nb.intp
    return (nb.none(source, starts, nb.intp, target, nb.intp, nb.intp), build) if fits else None


def least(one: Lanes, other: Lanes) -> Lanes:
    """As `np.minimum`, but NaN gives the other."""


def most(one: Lanes, other: Lanes) -> Lanes:
    """As `np.maximum`, likewise."""


def masked(values: Lanes, by: Lanes) -> Lanes:
    """The values where `by` is positive, and zero elsewhere."""


def _define(operation: Any, emit: Any) -> None:
    type_callable(operation)(lambda _: lambda left, right: _lanes if left == right == _lanes else None)
    lower_builtin(operation, _lanes, _lanes)(lambda context, builder, signature, args: emit(builder, *args))


for _name, _instruction in {"add": "fadd", "iadd": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), partial(getattr(ir.IRBuilder, _instruction), flags=("contract",)))
_define(least, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(most, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(masked, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, _VECTOR(None)), a, _VECTOR(None)))

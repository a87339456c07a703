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

LANES = 8
Lanes = Any  # for annotations
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_PAIRS, _HALVES = (0, 2, 8, 10, 4, 6, 12, 14), (0, 1, 2, 3, 8, 9, 10, 11)  # of two vectors, as x86 picks them quickest

intrinsic: Any = nb.extending.intrinsic  # its stubs count the typing context as an argument


class _Lanes(nb.types.Type):
    pass


_lanes = _Lanes("float32x8")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
def totals(_: Any, array: Any, index: Any) -> Any:
    """The `total` of each of LANES vectors in a row, in a third of the time that each alone would take."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args)
        sums = [builder.load(builder.gep(first, [_INDEX(k)]), align=4) for k in range(LANES)]
        for even, step in (_PAIRS, 1), (_PAIRS, 1), (_HALVES, 4):
            picks = [ir.VectorType(_INDEX, LANES)([lane + side for lane in even]) for side in (0, step)]
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [builder.fadd(*(builder.shuffle_vector(*pair, pick) for pick in picks)) for pair in pairs]
        return sums[0]

    return (_lanes(array, nb.intp), build) if _is_floats(array) else None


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

"""Vectors of eight lanes, for the short rows of a psflet, and the shuffles that turn rows into lanes."""

from typing import Any

import numba as nb
from llvmlite import ir
from numba.core import cgutils

from ...core.vectors import INDEX, LANES, Lanes, intrinsic, makers

HALF_LANES = LANES // 2
_KIND = Lanes(HALF_LANES)
# Shuffles that are single instructions on x86, and together quicker than its horizontal addition.
_STAGES = ((0, 8, 1, 9, 4, 12, 5, 13), 2), ((0, 1, 8, 9, 4, 5, 12, 13), 2), ((0, 1, 2, 3, 8, 9, 10, 11), 4)

splat, load = makers(HALF_LANES)


@intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """The `total` of each in a tuple of HALF_LANES vectors, in a third of the time that each alone would take."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = cgutils.unpack_tuple(builder, args[0])
        for stage in _STAGES:
            sums = [builder.fadd(*halves) for halves in _interleaved(builder, sums, *stage)]
        return sums[0]

    return (_KIND(vectors), build) if vectors == nb.types.UniTuple(_KIND, HALF_LANES) else None


def _interleaved(builder: Any, vectors: list[Any], lanes: tuple[int, ...], step: int) -> list[list[Any]]:
    """For each pair of vectors, these lanes of the two, and those `step` further on."""
    picks = [ir.VectorType(INDEX, HALF_LANES)([lane + side for lane in lanes]) for side in (0, step)]
    pairs = zip(vectors[::2], vectors[1::2], strict=True)
    return [[builder.shuffle_vector(*pair, pick) for pick in picks] for pair in pairs]


@intrinsic
def transpose(_: Any, source: Any, starts: Any, offset: Any, target: Any, index: Any, stride: Any) -> Any:
    """Lane k of the vector at `index + n × stride` becomes `source[starts[k] + offset + n]`, for n below HALF_LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, starts, target = (context.make_array(signature.args[n])(context, builder, args[n]) for n in (0, 1, 3))

        def at(array: Any, *steps: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [builder.add(*steps)]), _KIND.llvm.as_pointer())

        firsts = (builder.load(builder.gep(starts.data, [INDEX(k)])) for k in range(HALF_LANES))
        rows = [builder.load(at(source, first, args[2]), align=4) for first in firsts]
        for stage in _STAGES:
            rows = [half for halves in zip(*_interleaved(builder, rows, *stage), strict=True) for half in halves]
        for n, row in zip((0, 2, 1, 3, 4, 6, 5, 7), rows, strict=True):
            builder.store(row, at(target, args[4], builder.mul(args[5], args[5].type(n))), align=4)
        return context.get_dummy_value()

    fits = all(each.dtype == nb.float32 and each.layout == "C" for each in (source, target)) and starts.dtype == nb.intp
    return (nb.none(source, starts, nb.intp, target, nb.intp, nb.intp), build) if fits else None

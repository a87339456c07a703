"""The linearity correction: three cubics that join smoothly. The fit applies it, and the flats measure it.

With u the signal as a share of the pixel's range, and v and w its excess over each of KNOTS, the true signal is
range × (u + au² + bu³ + cv³ + dw³). The correction is nil below zero, and beyond the range it follows its tangent.
"""

from typing import Any

from ..core.compiled import inline
from ..core.vectors import Vector, anywhere, at_least, at_most, where
from .lanes import Strip, f32

KNOTS = (0.45, 0.75)
TERMS = 4


@inline
def factors(share: Any, terms: Any) -> tuple[Any, Any]:
    """Each of the four terms of the correction, as two factors."""
    u = at_most(at_least(share, f32(0)), f32(1))
    v, w = at_least(u - f32(KNOTS[0]), f32(0)), at_least(u - f32(KNOTS[1]), f32(0))
    return (u, u, v, w), (terms[0] * u, terms[1] * u * u, terms[2] * v * v, terms[3] * w * w)


@inline
def curve(share: Any, terms: Any) -> tuple[Any, Any]:
    """The correction, as a share of the range, and its slope. It takes vectors or arrays."""
    (u, _, v, w), (a, b, c, d) = factors(share, terms)
    slope = f32(3) * (c + d) + (f32(3) * b + a + a)
    return (a + b) * u + c * v + d * w + slope * (share - u), slope


@inline
def linearise(strip: Strip, terms: Any, top: Vector, noise: Vector, highest: Vector) -> None:
    """Correct the signals, of which none is above `highest`, and stretch the read noise by the curve's slope."""
    scale = 1 / top
    a, b = terms[0] * scale, terms[1] * scale * scale
    if not anywhere(highest * scale > KNOTS[0]):
        for i in range(strip.reads):
            strip.signal[i], strip.noise[i] = _first_cubic(strip.signal[i], a, b, noise)
        return
    for i in range(strip.reads):
        signal = strip.signal[i]
        (correction, slope), high = curve(signal * scale, terms), signal * scale > KNOTS[0]
        (linear, variance), stretched = _first_cubic(signal, a, b, noise), noise + noise * slope
        strip.signal[i] = where(high, signal + correction * top, linear)
        strip.noise[i] = where(high, stretched * stretched, variance)


@inline
def _first_cubic(signal: Vector, a: Vector, b: Vector, noise: Vector) -> tuple[Vector, Vector]:
    """The true signal and its variance below the first knot, with the terms in DN. It is a quarter of the work."""
    low = at_least(signal, 0)
    stretched = noise + low * (2 * a * noise + 3 * b * noise * low)
    return signal + low * low * (a + b * low), stretched * stretched

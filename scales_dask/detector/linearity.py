"""The linearity correction: three cubics that join smoothly. The fit applies it, and the flats measure it.

With u the signal as a share of the pixel's range, and v and w its excess over each of KNOTS, the true signal is
range × (u + au² + bu³ + cv³ + dw³). The correction is nil below zero, and beyond the range it follows its tangent.
"""

from typing import Any

from ..core.compiled import inline
from ..core.vectors import Vector, anywhere, at_least, at_most, vector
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
    bright = strip.reads if anywhere(highest * scale > KNOTS[0]) else 0
    for i in range(bright):
        signal = strip.signal[i]  # it waits in `step`, which is not yet in use, and the cubic gets no wild value
        strip.step[i], strip.signal[i] = signal, at_most(signal, top)
    # The first cubic alone, in DN, is a quarter of the work. One loop serves all strips, so that all round alike.
    for i in range(strip.reads):
        low = at_least(strip.signal[i], 0)
        stretched = noise + low * (2 * a * noise + 3 * b * noise * low)
        strip.signal[i], strip.noise[i] = strip.signal[i] + low * low * (a + b * low), stretched * stretched
    for i in range(bright):
        share = strip.step[i] * scale
        (correction, slope), high = curve(share, terms), vector(share > KNOTS[0])
        linear, stretched = strip.step[i] + correction * top, noise + noise * slope
        strip.signal[i] = high * linear + (1 - high) * strip.signal[i]  # `where` would make a slow masked store
        strip.noise[i] = high * stretched * stretched + (1 - high) * strip.noise[i]

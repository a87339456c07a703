"""The linearity correction. A pixel responds less as it fills, so its counts fall short of the charge that it holds.

Each pixel has a curve from its measured signal to its true one, both in DN above the bias. Let `top` be the signal up
to which the flats measured that curve, which is the saturation level if they reached it. Then

    u = signal / top,    v = max(u − 0.45, 0),    w = max(u − 0.75, 0)
    true signal = top × (u + a·u² + b·u³ + c·v³ + d·w³)

This is a cubic spline: three cubics that join smoothly at the two knots. Its slope at zero signal is 1, which fixes the
scale of a DN. A negative signal is only noise, and is left as it is. Beyond `top` the curve follows its tangent.
The four terms a, b, c and d are measured in measure/detector/linearity.py.

`correct` is the method in NumPy. `correct_strip` is the same inside the ramp kernel, and is tested against it.
"""

from typing import Any

import numpy as np

from ..core.compiled import inline
from ..core.vectors import Vector, anywhere, at_least, at_most, vector
from .lanes import Strip, f32

# As shares of `top`. SCALES-DRP has one knot, at 0.75; with that alone, the slope at zero signal came out 3% off.
KNOTS = (0.45, 0.75)
TERMS = 4


def correct(signal: np.ndarray, read_noise: Any, top: Any, terms: Any) -> tuple[np.ndarray, np.ndarray]:
    """The true signal (read, y, x) in DN, and the variance of its read noise in DN².

    `read_noise`, `top` and each of the four `terms` are images (y, x). The noise is added to the counts after the pixel
    has bent them, so straightening the counts stretches the noise by the curve's slope.
    """
    a, b, c, d = terms
    u = np.clip(signal / top, 0, 1)
    v = np.maximum(u - KNOTS[0], 0)
    w = np.maximum(u - KNOTS[1], 0)
    correction = top * (a * u**2 + b * u**3 + c * v**3 + d * w**3)
    slope = 1 + 2 * a * u + 3 * b * u**2 + 3 * c * v**2 + 3 * d * w**2
    beyond_top = np.maximum(signal - top, 0)
    return signal + correction + (slope - 1) * beyond_top, (slope * read_noise) ** 2


# The kernel's version. A Vector holds one number for each of a strip's 16 pixels; see lanes.py.


@inline
def factors(share: Any, terms: Any) -> tuple[Any, Any]:
    """a·u², b·u³, c·v³ and d·w³, each as two factors. The second factors also give the curve's slope."""
    u = at_most(at_least(share, f32(0)), f32(1))
    v = at_least(u - f32(KNOTS[0]), f32(0))
    w = at_least(u - f32(KNOTS[1]), f32(0))
    return (u, u, v, w), (terms[0] * u, terms[1] * u * u, terms[2] * v * v, terms[3] * w * w)


@inline
def curve(share: Any, terms: Any) -> tuple[Any, Any]:
    """At the signal `share` × top: the correction as a share of top, and the correction's slope.

    That is the curve's slope less 1. It takes vectors or arrays.
    """
    (u, _, v, w), (au, buu, cvv, dww) = factors(share, terms)
    extra_slope = f32(3) * (cvv + dww) + (f32(3) * buu + au + au)
    return (au + buu) * u + cvv * v + dww * w + extra_slope * (share - u), extra_slope


@inline
def correct_strip(strip: Strip, terms: Any, top: Vector, noise: Vector, highest: Vector) -> None:
    """As `correct`, on `strip.signal` in place. `noise` is the read noise's σ, and the variances go to `strip.noise`.

    Below the first knot the curve is one cubic, which is a quarter of the work. All pixels get that first. Then those
    above the knot get the whole curve, if `highest`, each pixel's largest signal, shows that the strip has any. So a
    faint pixel's result is the same to the last bit, whether or not a bright one shares its strip.
    """
    per_dn = 1 / top
    bright_reads = strip.reads if anywhere(highest * per_dn > KNOTS[0]) else 0
    measured = strip.step  # borrowed: the differences are only taken after this correction
    for i in range(bright_reads):
        signal = strip.signal[i]
        measured[i] = signal
        strip.signal[i] = at_most(signal, top)  # a wild value would overflow the cubic

    a, b = terms[0] * per_dn, terms[1] * per_dn * per_dn  # for a signal in DN
    for i in range(strip.reads):
        positive = at_least(strip.signal[i], 0)
        stretched = noise + positive * (2 * a * noise + 3 * b * noise * positive)
        strip.signal[i] = strip.signal[i] + positive * positive * (a + b * positive)
        strip.noise[i] = stretched * stretched

    for i in range(bright_reads):
        share = measured[i] * per_dn
        correction, extra_slope = curve(share, terms)
        linear = measured[i] + correction * top
        stretched = noise + noise * extra_slope
        above_knot = vector(share > KNOTS[0])  # 1 or 0; choosing with `where` would make a slow masked store
        strip.signal[i] = above_knot * linear + (1 - above_knot) * strip.signal[i]
        strip.noise[i] = above_knot * stretched * stretched + (1 - above_knot) * strip.noise[i]

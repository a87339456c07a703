"""Where the star is in one image, and at each wavelength of one cube.

A star in the open is at its peak, so that a companion does not pull it. Behind a coronagraph's mask, or with a
saturated core, it has no peak. Its halo and speckles then look the same after half a turn about it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core import robust
from .edge import slope_image, tilt_of

SURE, VISIBLE = 10, 5  # times the noise: a sequence has a star, and one of its exposures still shows it
WIDER = 1.6  # times the usual width, beyond which the adaptive optics' loop was open
_FAINTER, _BRIGHTER = 3, 4  # times the usual peak, beyond which a star is odd
_REACH = 128  # pixels about the brightest place in which the star's light is taken
_LARGEST = 512  # pixels across an image that is kept for comparisons
_BANDS = 8  # parts of the spectrum in which the star is placed
_BAND_CONTRAST = 30  # times the noise, that it needs in one
_WINDOW = 0.3  # the σ, in FWHM, of the window that finds a peak; a wider one would feel a close companion
_CORE = 1.2  # the radius, in FWHM, beyond which a star in the open has under a tenth of its peak
_RINGS = 2.2  # the radius, in FWHM, that holds a source's first bright ring
_SPECKLED = 0.3  # of the peak: light this bright outside the two brightest cores is no star's wing
_SPECKLES_ACROSS = 28  # a halo's FWHM over the σ of a smoothing that leaves its speckles
_HALO = 2.7  # FWHM: light that is no wider, about a peak no further from its opposite, may be a double star's
_LONE = 2.3  # times its opposite, from which that peak is the primary, and no speckle
_DAZZLING = 40  # times the speckles' peak, from which a companion's own wings hide their symmetry
_SPECKLE_AREA = 20  # samples that differ from their opposites together, since a smoothed speckle covers so many
_SYMMETRIC = 0.75  # the correlation with its own half turn that such light has if it is a masked star's


class Spot(NamedTuple):
    """The star in one image."""

    x: float
    y: float
    peak: float
    fwhm: float  # behind a mask, of all its light
    contrast: float  # the peak over the noise
    error: float  # of x, and of y
    masked: bool


def white_image(planes: np.ndarray) -> np.ndarray:
    """The mean of the planes, each less its median."""
    step = 1 + planes[0].size // 200_000
    level = robust.median(planes.reshape(len(planes), -1)[:, ::step], axis=1)
    return robust.masked_mean(planes - level[:, None, None], np.isfinite(planes), 0)


def filled(planes: np.ndarray) -> np.ndarray:
    """With each NaN replaced by the mean of its four neighbours, or by 0 where they are NaN too."""
    *others, y, x = holes = np.nonzero(np.isnan(planes))
    padded = np.pad(planes, [(0, 0)] * len(others) + [(1, 1)] * 2, constant_values=np.nan)
    around = np.array([padded[(*others, y + dy, x + dx)] for dy, dx in ((0, 1), (2, 1), (1, 0), (1, 2))])
    result = padded[..., 1:-1, 1:-1].copy()
    result[holes] = np.nan_to_num(robust.masked_mean(around, np.isfinite(around), 0))
    return result


def binning(shape: tuple[int, ...]) -> int:
    """The side of the blocks in which an image is kept for comparisons. The imager's still sample its stars."""
    return -(-max(shape) // _LARGEST)


def binned(image: np.ndarray) -> np.ndarray:
    """The mean of what is known in each block."""
    step = binning(image.shape)
    ny, nx = (size // step for size in image.shape)
    blocks = image[: ny * step, : nx * step].reshape(ny, step, nx, step)
    return robust.masked_mean(blocks, np.isfinite(blocks), (1, 3))


def brightest(image: np.ndarray) -> tuple[int, int]:
    """The y and x of the brightest place that is more than one hot pixel."""
    least = np.minimum(np.minimum(image[1:, 1:], image[:-1, :-1]), np.minimum(image[1:, :-1], image[:-1, 1:]))
    y, x = np.unravel_index(least.argmax(), least.shape) if least.size else (0, 0)
    dy, dx = np.unravel_index((square := image[y : y + 2, x : x + 2]).argmax(), square.shape)
    return int(y + dy), int(x + dx)


def distances(shape: tuple[int, ...], x: float, y: float) -> np.ndarray:
    """(y, x): of each pixel from a place."""
    return np.hypot(np.arange(shape[-1]) - x, np.arange(shape[-2])[:, None] - y)


def pixel_noise(image: np.ndarray) -> float:
    """The noise from the differences within squares of four pixels, to which smooth light adds little."""
    return float(robust.sigma(np.diff(np.diff(image, axis=0), axis=1))) / 2


def locate(image: np.ndarray, masked: bool | None = None, usual: Spot | None = None) -> Spot:
    """The star in a white image. Unless `masked` says so, the light shows whether it is behind a mask.

    A mask seldom moves, so its `usual` place is tried too.
    """
    in_the_open, hidden, seems_masked = readings(image, masked, usual)
    return hidden if hidden and (masked or seems_masked) else in_the_open


def readings(
    image: np.ndarray, masked: bool | None = None, usual: Spot | None = None
) -> tuple[Spot, Spot | None, bool]:
    """For `locate`: the star if it is in the open, the star if it is behind a mask, and whether the light shows a mask.

    The second is None if `masked` is False, or if that is not given and the light is too faint.
    """
    nothing = Spot((image.shape[1] - 1) / 2, (image.shape[0] - 1) / 2, 0.0, np.inf, 0.0, np.nan, False)
    if max(image.shape) > 2 * _REACH:  # so wide that the sky's tilt could outshine a star
        image = image - slope_image(tilt_of(image), image.shape)
    sample = image[:: 1 + len(image) // (2 * _REACH)]
    scatter, light = float(robust.sigma(sample)), filled(image)
    top, left = (max(at - _REACH, 0) for at in brightest(light))
    near = np.s_[top : top + 2 * _REACH, left : left + 2 * _REACH]
    noise, light = pixel_noise(image[near]), light[near].astype(float)
    smooth = ndimage.median_filter(light, 3)
    light = np.minimum(light, 6 * smooth.clip(0) + robust.CLIP * scatter)  # no star is as sharp as a cosmic ray
    if not (smooth.max() > 0 and light.max() > 0):
        return nothing, None, False
    least = 1e-6 * light.max()
    spot = _in_the_open(light, max(noise, least))._replace(contrast=smooth.max() / max(scatter, least))
    hidden, seems_masked = None, False
    contrast = smooth.max() / max(noise / 2, least)  # the median filter halves the noise
    if masked or (masked is None and contrast > VISIBLE):
        guesses = [(usual.x - left, usual.y - top)] if usual else []
        hidden = _behind_a_mask(light, noise, spot, guesses)._replace(contrast=contrast)
        if not masked and contrast > SURE:
            seems_masked = _is_ring(light, hidden, noise) or _is_speckled(smooth, spot, hidden)
        hidden = hidden._replace(x=left + hidden.x, y=top + hidden.y)
    return spot._replace(x=left + spot.x, y=top + spot.y), hidden, seems_masked


def _in_the_open(light: np.ndarray, noise: float) -> Spot:
    """The brightest peak. Its width is that of the light which is the same on both sides of it."""
    row, column = brightest(light)
    peak = max(light[row, column], noise)
    faint = distances(light.shape, column, row)[light < peak / 2]
    x, y, error = _peak_near(light, column, row, 2 * faint.min(initial=max(light.shape)) - 0.5, noise)
    own = np.minimum(light, _half_turn(light, x, y, outside=np.inf)) / peak
    patches, _ = ndimage.label(own > 0.4)
    core = np.isin(patches, patches[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2])
    area = np.clip(5 * (own[core] - 0.4), 0, 1).sum()  # above half the peak, with a soft edge
    return Spot(x, y, peak, max(2 * np.sqrt(area / np.pi), 1.0), 0.0, error, False)


def _peak_near(light: np.ndarray, x: float, y: float, fwhm: float, noise: float) -> tuple[float, float, float]:
    """The x and y of the top of the smoothed light that is uphill from a place, and their error."""
    width = max(_WINDOW * fwhm, 0.9)
    top, left = (max(round(at - 6 * width), 0) for at in (y, x))
    light = light[top : round(y + 6 * width) + 1, left : round(x + 6 * width) + 1]
    start, error = np.array([x - left, y - top], float), np.nan
    place, indices = start.copy(), np.indices(light.shape)[::-1].reshape(2, -1)
    for _ in range(10):  # Newton's method
        offsets = (indices - place[:, None]) / width
        window = np.exp(-(offsets**2).sum(axis=0) / 2)
        weighted = window * light.ravel()
        curvature = weighted.sum() - weighted @ (offsets**2).sum(axis=0) / 2
        if not curvature > 0:
            break
        step = np.clip(width * offsets @ weighted / curvature, -width / 2, width / 2)
        place = np.clip(place + step, start - 2 * width, start + 2 * width)
        error = width * noise * np.linalg.norm(window * offsets[0]) / curvature
        if np.abs(step).max() < 1e-3:
            break
    return left + place[0], top + place[1], error


def _half_turn(image: np.ndarray, x: float, y: float, outside: float = np.nan) -> np.ndarray:
    """The image after half a turn about a place."""
    turned = ndimage.affine_transform(image, [[-1, 0], [0, -1]], (2 * y, 2 * x), order=1, cval=np.nan)
    return np.where(np.isnan(turned), outside, turned)


def _behind_a_mask(light: np.ndarray, noise: float, peak: Spot, guesses: list[tuple[float, float]]) -> Spot:
    """The centre of symmetry.

    The brightest peak may be a companion. For a first guess it is cut down to the rest, and a square root lets the
    wide halo outweigh it.
    """
    smooth = ndimage.gaussian_filter(light, 1.0, mode="nearest")
    rest = smooth[distances(light.shape, peak.x, peak.y) > _RINGS * peak.fwhm].max(initial=0)
    above = np.sqrt(np.clip(smooth - noise, 0, rest if rest > SURE * noise else None))
    overlap = _self_convolution(above)  # greatest at twice the centre of symmetry
    y, x = np.divide(np.unravel_index(overlap.argmax(), overlap.shape), 2)
    spots = []
    for start in [(x, y), *(guess for guess in guesses if np.hypot(guess[0] - x, guess[1] - y) > 1)]:
        paired = np.minimum(smooth, _half_turn(smooth, *start, outside=0))
        width = max(2 * np.sqrt((paired > paired.max() / 2).sum() / np.pi), 1.0)
        x, y, error = _symmetric_near(light, *start, width)
        spots.append(Spot(x, y, paired.max(), width, 0.0, error, True))
    return min(spots, key=lambda spot: np.nan_to_num(spot.error, nan=np.inf))


def _self_convolution(image: np.ndarray) -> np.ndarray:
    """As `scipy.signal.fftconvolve(image, image)`. Importing that module would add a second to each start."""
    padded = [fft.next_fast_len(2 * size - 1, real=True) for size in image.shape]
    return fft.irfft2(fft.rfft2(image, padded) ** 2, padded)[: 2 * image.shape[0] - 1, : 2 * image.shape[1] - 1]


def _symmetric_near(light: np.ndarray, x: float, y: float, fwhm: float) -> tuple[float, float, float]:
    """The x and y about which light of this width differs least from its half turn, and their error.

    The halo is more lopsided than the speckles, so most of it is taken off.
    """
    blur, radius = max(fwhm / _SPECKLES_ACROSS, 0.8), max(1.5 * fwhm, 4.0)
    sharp, halo = (ndimage.gaussian_filter(light, sigma, mode="nearest") for sigma in (blur, 2 * blur))
    smooth = sharp - 0.9 * halo
    step = max(round(radius / 25), 1)
    grid = step * np.mgrid[-25:26, -25:26].reshape(2, -1)[:, : 51**2 // 2]  # one of each opposite pair
    offsets, place, error = grid[:, np.hypot(*grid) <= radius], np.array([y, x], float), np.nan
    images = (smooth, *np.gradient(smooth))
    for _ in range(6):  # Gauss-Newton
        both = place[:, None, None] + np.stack([offsets, -offsets], axis=1)
        seen = np.array([ndimage.map_coordinates(each, both, order=1, cval=np.nan) for each in images])
        change = seen[:, 0] - seen[:, 1]
        change = change[:, np.isfinite(change[0])]
        if change.shape[1] < 8 or not change[0].any():
            break
        difference, slopes = change[0], change[1:]
        usual = max(robust.MAD_TO_SIGMA * np.median(np.abs(difference)), 1e-3 * np.abs(difference).max())
        weight = 1 / (1 + (difference / (2 * usual)) ** 2)  # a companion has no opposite
        inverse = np.linalg.pinv((weight * slopes) @ slopes.T)
        move = np.clip(inverse @ (weight * slopes) @ difference, -1, 1)
        place -= move
        error = usual * np.sqrt(np.trace(inverse) / 2 * _SPECKLE_AREA)
        if np.abs(move).max() < error / 5:
            break
    return place[1], place[0], error


def _is_ring(light: np.ndarray, centre: Spot, noise: float) -> bool:
    """Whether the circle through the brightest place is brighter all around than its centre."""
    row, column = brightest(light)
    circle = complex(column - centre.x, row - centre.y) * np.exp(2j * np.pi * np.arange(8) / 8)
    places = np.r_[0, circle] + complex(centre.x, centre.y)
    middle, *around = ndimage.map_coordinates(light, [places.imag, places.real], order=1)
    return bool(min(around) > max(middle + 3 * noise, _SPECKLED * centre.peak))


def _is_speckled(smooth: np.ndarray, peak: Spot, centre: Spot) -> bool:
    """Whether bright, symmetric light is left without the peak and its opposite. A double star leaves none."""
    pair = (peak.x, peak.y), (2 * centre.x - peak.x, 2 * centre.y - peak.y)
    turned = _half_turn(smooth, centre.x, centre.y)
    rest = np.isfinite(turned) & (distances(smooth.shape, centre.x, centre.y) < 3 * max(centre.fwhm, peak.fwhm))
    # The stars of a resolved double are narrower than they are apart. A speckle that stands on the halo need not be.
    apart = 2 * np.hypot(peak.x - centre.x, peak.y - centre.y)
    width = min(peak.fwhm, apart) if apart > 0.4 * peak.fwhm else peak.fwhm
    for x, y in pair:
        rest &= distances(smooth.shape, x, y) > _CORE * width
    bright = np.minimum(smooth, turned)[rest].max(initial=0) > _SPECKLED * centre.peak
    double = centre.fwhm < _HALO * peak.fwhm and apart < _HALO * peak.fwhm  # in poor seeing its halo is bright too
    if not bright or peak.peak > (_LONE if double else _DAZZLING) * centre.peak:
        return False
    return bool(np.corrcoef(*np.minimum([smooth[rest], turned[rest]], centre.peak))[0, 1] > _SYMMETRIC)


def usual_spot(sample: Sequence[Spot | None]) -> Spot | None:
    """What the star looks like in most of these exposures, or None if they show none."""
    spots = [spot for spot in sample if spot]
    stars = [spot for spot in spots if spot.contrast > SURE]
    if not stars or 3 * len(stars) < len(spots):
        return None
    masked = 2 * sum(spot.masked for spot in stars) > len(stars)
    stars = [spot for spot in stars if spot.masked == masked]
    sharp = np.percentile([spot.fwhm for spot in stars], 25, method="lower")  # the loop may be open in most
    usual = Spot(*np.median([spot for spot in stars if masked or spot.fwhm <= WIDER * sharp], axis=0))
    return usual._replace(masked=masked)


def odd_star(spot: Spot, usual: Spot) -> str:
    """How an exposure's star is unlike the usual one; empty if it is not."""
    if spot.contrast < VISIBLE:
        return "shows no clear star, as when the loop is open"
    if spot.fwhm > WIDER * usual.fwhm and not usual.masked:
        return f"has a star {spot.fwhm / usual.fwhm:.1f} times as wide as usual, as when the loop is open"
    if not 1 / _FAINTER < spot.peak / usual.peak < _BRIGHTER:
        return f"has a star {spot.peak / usual.peak:.2g} times as bright as usual"
    return ""


def along_wavelength(planes: np.ndarray, wavelength: np.ndarray, white: Spot) -> list[np.ndarray]:
    """The star's x and y in each plane, since the air and the optics disperse it.

    A polynomial goes through its places in parts of the band. It has only the terms that their errors call for.
    """
    top, left = (max(round(at - 4 * white.fwhm), 0) for at in (white.y, white.x))
    side, found = round(8 * white.fwhm) + 2, []
    bands = _BANDS // 2 if white.masked else _BANDS  # speckles place it less well
    near = planes[:, top : top + side, left : left + side]
    for band in np.array_split(np.arange(len(planes)), min(bands, len(planes))) if len(planes) > 2 else ():
        image = white_image(near[band])
        noise, light = pixel_noise(image), filled(image).astype(float)
        if not light.max() > _BAND_CONTRAST * noise:
            continue
        if white.masked:
            x, y, error = _symmetric_near(light, white.x - left, white.y - top, white.fwhm)
        else:
            x, y, error = _peak_near(light, white.x - left, white.y - top, white.fwhm, noise)
        if np.isfinite(error):
            found.append((wavelength[band].mean(), x + left, y + top, max(error, 0.003)))
    if len(found) < 3:
        return [np.full(len(planes), at) for at in (white.x, white.y)]
    microns, x, y, errors = np.transpose(found)
    return [_curve(microns, at, errors, middle, wavelength) for at, middle in ((x, white.x), (y, white.y))]


def _curve(microns: np.ndarray, at: np.ndarray, errors: np.ndarray, middle: float, wanted: np.ndarray) -> np.ndarray:
    """The polynomial of lowest degree that a further term does not improve by 3σ."""
    fits = [np.polynomial.Polynomial.fit(microns, at, n, w=1 / errors) for n in range(3 if len(at) > 6 else 2)]
    degree = np.argmin([(((fit(microns) - at) / errors) ** 2).sum() + 9 * n for n, fit in enumerate(fits)])
    return fits[degree](wanted) if degree else np.full(len(wanted), middle)

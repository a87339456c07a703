"""Filling the holes in the imager's combined image, for photometry.

`combine` uses no bad pixel. Unless the exposures were dithered, each leaves a hole, and any wide aperture has some.
"""

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

from ..core import flags
from ..core.variables import IMAGE

LARGEST_HOLE = 30  # pixels; one bad pixel leaves up to four, and the field's edge far more
RIM = 2  # the width in pixels of the ring from which a hole is filled
SHARED_NOISE = 3.0  # times its neighbours' variance: what a filled pixel adds to a sum, since it repeats their noise
_LIKE_THE_RIM = ("variance", "sky_variance", "flat_share")


def without_holes(image: xr.Dataset, x: float, y: float, radius: float) -> tuple[xr.Dataset, float]:
    """The part of the image about an aperture, with the holes in that filled, and the error of the light put in.

    A thin-plate spline through its rim fills each hole. A membrane through the same pixels cannot follow a peak, so
    the difference between the two is taken for the error. Holes that are wide, or at a saturated star, stay NaN.
    """
    reach = radius + LARGEST_HOLE + RIM
    near = {name: np.flatnonzero(np.abs(image[name].values - at) <= reach) for name, at in (("x", x), ("y", y))}
    if not all(map(len, near.values())):
        return image, 0.0
    image = image.isel({name: slice(each[0], each[-1] + 1) for name, each in near.items()}).compute()
    planes = {name: image[name].transpose(*IMAGE).values.copy() for name in ("flux", "dq", *_LIKE_THE_RIM)}
    distance = np.hypot(image.y.values[:, None] - y, image.x.values - x)
    inside, unknown = distance <= max(radius, distance.min()), np.isnan(planes["flux"])

    labels, variance = ndimage.label(unknown)[0], 0.0
    boxes = ndimage.find_objects(labels)
    for label in np.unique(labels[inside & unknown]):
        box = tuple(slice(max(each.start - RIM, 0), each.stop + RIM) for each in boxes[label - 1])
        hole, flux, dq = labels[box] == label, planes["flux"][box], planes["dq"][box]
        rim = ndimage.binary_dilation(hole, np.ones((3, 3), bool), RIM) & ~unknown[box]
        is_surrounded = rim.sum() >= 2 * hole.sum() + 3  # a spline needs three pixels, and a wide hole many more
        if hole.sum() > LARGEST_HOLE or not is_surrounded or (dq[hole] & flags.SATURATED).any():
            continue
        spline, membrane = (
            RBFInterpolator(np.argwhere(rim), flux[rim], kernel=kernel)(np.argwhere(hole))
            for kernel in ("thin_plate_spline", "linear")
        )
        flux[hole], dq[hole] = spline, flags.FILLED
        variance += (spline - membrane)[inside[box][hole]].sum() ** 2
        for name in _LIKE_THE_RIM:
            planes[name][box][hole] = planes[name][box][rim].mean() * (1 if name == "flat_share" else SHARED_NOISE)
    filled = {name: (IMAGE, values, image[name].attrs) for name, values in planes.items()}
    return image.assign(filled), float(np.sqrt(variance))

"""From slopes to cubes: `extract`, which chooses each exposure's calibration."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import xarray as xr

from ..calibration import choice
from ..calibration.calibration import Calibration, as_calibration
from ..core.corrections import checked_skip
from ..core.errors import InputError, warn
from ..instrument.exposure import Exposure
from ..instrument.labels import exposures_of, with_labels
from ..instrument.modes import MODES
from .blocks import Setup
from .graph import extract_with, leading_dims
from .options import Bounds, ExtractOptions, Method
from .sky import subtract_mean


def extract(
    slope: xr.Dataset,
    cal: Calibration,
    method: Method = "chi2",
    *,
    bins: int | None = None,
    bounds: Bounds = "paper",
    shift: tuple[float, float] | None = None,
    block: int | None = None,
    sky: xr.Dataset | Sequence[xr.Dataset] | None = None,
    residuals: bool = False,
    skip: str | Iterable[str] = (),
) -> xr.Dataset:
    """Extract the spectral cube of each slope image, lazily.

    Parameters
    ----------
    slope : xarray.Dataset
        From `fit_ramps`: `rate` in DN/s, `variance` and `dq` on (..., y, x), where any leading dimensions, such as
        `exposure`, are kept. Pixels flagged DO_NOT_USE get no weight.
    cal : Calibration
        It needs a monochromator scan of the slope's mode, and should have lenslet flats. Each exposure takes its own.
    method : {"chi2", "optimal"}
        "chi2" fits all traces together; "optimal" fits one detector row at a time, and is several times faster.
    bins : int, optional
        The number of wavelength bins; by default, about one for two pixels of trace.
    bounds : {"paper", "positive", "none"}
        Of the χ² fit: "paper" holds fluxes between zero and a roomy limit from the optimal cube, "positive" above
        zero, and "none" leaves them free, which is unbiased for faint sources on a dark sky.
    shift : (float, float), optional
        (dx, dy) of the traces in detector pixels, in place of the flexure that is measured.
    block : int, optional
        The side, in lenslets, of the blocks that are fitted as separate tasks. It does not change the cube.
    sky : xarray.Dataset or list of them, optional
        Slopes of blank sky. They are extracted in the same way, and their mean cube is subtracted.
    residuals : bool
        Whether to add the χ² fit's `model` and `residual` images.
    skip : str or list of them
        Corrections to switch off, among "flexure", "drift", "background", "wings", "stripes", "curvature" and "lines".

    Returns
    -------
    xarray.Dataset
        `flux` in DN/s a bin, its `variance` and `dq` on (..., wavelength, lens_y, lens_x), with a chunk for each block;
        the `correlation` of nearby bins, which `spectrum` uses; `shift_x`, `shift_y`, `turn`, their errors and
        `background`; and for χ², `reduced_chi2`, which alone needs every block. The coordinate `verdict` is "good",
        "doubtful" or "bad", for `verdict_reasons`.

    Raises
    ------
    InputError
        If an exposure has no scan, or the exposures' cubes would not be on one grid.

    Examples
    --------
    >>> cubes = sd.extract(sd.fit_ramps(sd.open_reads(paths), cal), cal)
    >>> spaxel = cubes.flux.isel(exposure=0, lens_y=3, lens_x=4).compute()  # fits one block of one exposure
    """
    options, cal = (
        ExtractOptions(method, bins, bounds, shift, block, residuals, checked_skip("skip", skip)),
        as_calibration(cal),
    )
    skies = [] if sky is None else [sky] if isinstance(sky, xr.Dataset) else list(sky)
    cubes = _calibrated_cubes(slope, cal, options)
    if not skies:
        return cubes
    first, *others = (each for image in (slope, *skies) for each in exposures_of(image, leading_dims(image)))
    for other in others:
        if other.view != first.view:
            raise InputError(other.source, f"is not in the mode and size of {first.source}", "give a sky that is")
    return subtract_mean(cubes, [_calibrated_cubes(image, cal, replace(options, residuals=False)) for image in skies])


def _calibrated_cubes(slope: xr.Dataset, cal: Calibration, options: ExtractOptions) -> xr.Dataset:
    dims, slope = leading_dims(slope), with_labels(slope)
    exposures = [each.checked() for each in exposures_of(slope, dims)]
    if not exposures:
        raise InputError("the slope", "holds no exposure", "check how it was selected")
    setups = [_setup(exposure, cal, options) for exposure in exposures]
    if flatless := [each for each, setup in zip(exposures, setups, strict=True) if setup.throughputs is None]:
        more = f" and {len(flatless) - 1} more" if len(flatless) > 1 else ""
        warn(f"{flatless[0].source}{more}: the cube has no lenslet flat; take FLATLENS frames in {flatless[0].mode}")
    cubes = extract_with(slope, setups, options)
    cubes.attrs |= {"METHOD": options.method, "BOUNDS": options.bounds if options.method == "chi2" else "none"}
    if len(set(setups)) == 1:
        optics, flat = setups[0].optics, setups[0].throughputs
        cubes.attrs |= {"CALOPTIC": optics.identity, "CALLENS": flat.identity if flat else "none"}
    return cubes


def _setup(exposure: Exposure, cal: Calibration, options: ExtractOptions) -> Setup:
    if exposure.mode not in MODES:
        cause = "is no exposure of the spectrograph in a known mode"
        raise InputError(exposure.source, cause, "use its slope as it is")
    optics = choice.require(cal, "optics", exposure)
    return Setup(
        optics,
        choice.find(cal, "lensflat", exposure),
        options.bins,
        options.block,
        choice.find(cal, "shift", exposure),
    )

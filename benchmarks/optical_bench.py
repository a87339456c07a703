"""An optical bench: slopes made straight from simulated rate images, with no ramps or detector faults."""

import uuid
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from scales_dask.calibration.calibration import Calibration, parts_of
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.core import flags
from scales_dask.extraction.blocks import Setup
from scales_dask.extraction.chi2 import upper_bounds
from scales_dask.extraction.optimal import fit_rows
from scales_dask.extraction.rebin import optimal_spectra
from scales_dask.extraction.weights import as_tile, weigh
from scales_dask.measure.optics.lens_flat import measure_lens_flat
from scales_dask.measure.optics.scan import measure_optics
from scales_dask.simulate import Optics

# With these skipped, a χ² cube is the plain least-squares solution on a uniform background, as peers take it.
PLAIN = ("background", "wings", "stripes", "curvature")
READ_VARIANCE, PHOTON_VARIANCE = 1.0, 0.03  # (DN/s)², and that for each DN/s


def slope_of(image, mode="LowRes-L", seed=0, *, noise=1.0, bad=0.0, **cards):
    """A slope with honest variances. `noise` scales the noise that is drawn, and `bad` is the share of bad pixels."""
    rng = np.random.default_rng(seed)
    variance = READ_VARIANCE + PHOTON_VARIANCE * np.maximum(image, 0)
    rate = image + noise * np.sqrt(variance) * rng.standard_normal(image.shape)
    unusable = (np.random.default_rng(1).random(image.shape) < bad)[4:-4, 4:-4].astype(int)
    dq = np.pad(unusable, 4, constant_values=flags.REFERENCE | flags.DO_NOT_USE)
    attrs = {"INSTRUME": "SCALES", "CAMERA": "IFS", "IFSMODE": mode, "IMTYPE": "OBJECT", "MCLOCK": "5.0 MHz", **cards}
    attrs |= {"source": f"frame{seed}.fits", "frame_shape": list(image.shape), "reads": 10, "frame_time": 1.0}
    arrays = {"rate": rate.astype("f4"), "variance": variance.astype("f4"), "dq": dq.astype("u2")}
    return xr.Dataset({name: (("y", "x"), array) for name, array in arrays.items()}, attrs={**attrs, "EXPTIME": 10.0})


def scan_of(optics, wavelengths=None, stated=None, *, lamp=1.0, line_width=0.0, background=5.0, thermal=30.0):
    """Monochromator slopes on thermal light, dispersed and not. `stated` is what their headers say.

    `lamp` scales the spots, in all frames or in each. `thermal` scales the dispersed light, or is an image of all.
    """
    wavelengths = np.linspace(*optics.band, 14) if wavelengths is None else wavelengths
    glow = thermal
    if np.isscalar(thermal):
        glow = background + optics.image(lambda w: optics.even(thermal)(w) * (w / optics.band[1]) ** 3)
    lamp = np.broadcast_to(lamp, len(wavelengths))
    return [
        slope_of(
            glow + optics.monochromatic(w, lamp[k] * (6000 + 100 * (k % 5)), line_width),
            optics.mode,
            100 + k,
            bad=0.01,
            IMTYPE="CALUNIT",
            MONOWAVE=1000 * float(w if stated is None else stated[k]),
        )
        for k, w in enumerate(wavelengths)
    ]


def part_of(kind, dataset, optics):
    setup = {"camera": "IFS", "mode": optics.mode, "shape": list(optics.shape), "mjd": None}
    return CalibrationPart({**dataset.attrs, **setup, "kind": kind, "identity": uuid.uuid4().hex}, dataset)


@dataclass
class Bench:
    optics: Optics
    cal: Calibration

    @classmethod
    def calibrated(cls, optics, wavelengths=None):
        part = part_of("optics", measure_optics(scan_of(optics, wavelengths), {}), optics)
        lamp = optics.image(optics.even(1500))
        flats = [slope_of(lamp, optics.mode, 200 + k, bad=0.01, IMTYPE="FLATLENS") for k in range(3)]
        return cls(optics, Calibration([part, part_of("lensflat", measure_lens_flat(flats, {"optics": part}), optics)]))

    @property
    def exact(self):
        """The calibration, with its lenslet flat taken to have no error: only noise differs between frames."""
        parts = (CalibrationPart({**part.attrs, "lens_flat_error": 0.0}, part.origin) for part in parts_of(self.cal))
        return Calibration(parts)

    def observe(self, light, seed=0, *, shift=(0, 0), background=0.0, **options):
        return slope_of(self.optics.shifted(*shift).image(light) + background, self.optics.mode, seed, **options)

    def truth(self, light, cube):
        return self.optics.cube(light, cube.wavelength_low.values, cube.wavelength_high.values)


def stars(optics, sky=200.0, contrast=10.0):
    """A sloping spectrum in every lenslet, and `contrast` times as much in one in ten."""
    brightness = np.where(np.random.default_rng(0).random(optics.grid) < 0.1, contrast, 1)
    return lambda w: (optics.even(sky)(w) * (w / optics.band[0]) ** 2)[:, None, None] * brightness


def bounded_system(slope, cal, cube):
    """The cube's least-squares problem as (matrix, data, upper bounds), whitened, for a general solver."""
    matrix = cal.rectification_matrix(slope.attrs["IFSMODE"])
    root = np.where(slope.dq.values & 1, 0, slope.variance.values.astype(float) ** -0.5).ravel()
    setup = Setup(*parts_of(cal), None)
    traces = setup.traces
    image = weigh([as_tile(0, slope.rate.values - cube.background.item(), slope.variance.values, slope.dq.values)])
    optimal = optimal_spectra(fit_rows(image, traces, 0.0, 1e-12), traces)
    upper = upper_bounds(optimal.spectra, traces)[traces.order] / setup.throughput(traces.lenslets)
    data = (slope.rate.values.ravel() - cube.background.item()) * root
    return sparse.diags_array(root) @ matrix, data, traces.optics.on_grid(upper).ravel()

"""What programs may rely on. These tables may grow, and nothing in them may go or change.

The first release had all but `from_arrays`. A new name, flag or optional argument is added here, after the others.
"""

import inspect
import re
from pathlib import Path

import pytest
from typer.main import get_command

import scales_dask as sd
from scales_dask.cli.commands import app

MANUAL = Path(__file__).parent.parent / "docs"
RUN = "calibration=None, skip=(), skip_wavelengths=(), keywords=None, workers=None, overwrite=False"
RUN += ", thresholds=None"
FUNCTIONS = {
    "calibrate": f"raw, out=None, *, {RUN}",
    "combine": "exposures, response=None, *, centre=None, edge=None, keep=(), align=None",
    "extract": "slope, cal, method='chi2', *, bins=None, bounds='paper', shift=None, block=None, sky=None, "
    "residuals=False, skip=()",
    "find_companions": "cubes, psf, response=None, *, reference=None, psf_scale=None, at=(), mask=None, centre=None, "
    "keep=()",
    "fit_ramps": "reads, cal=None, *, read_noise=None, gain=None, reference_pixels=True, fill='median', "
    "estimator='likelihood', skip=(), thresholds=None, earlier=None",
    "correct_reads": "reads, cal=None, *, read_noise=None, reference_pixels=True, skip=(), thresholds=None",
    "measure_response": "standard, spectrum, *, band=None, keep=()",
    "index": "out, *, match='*'",
    "write_products": "data, out, *, changed",
    "open_calibration": "path, *more",
    "open_products": "out, kind='chi2', *, mode=None, target=None, match='*'",
    "open_reads": "path, *, chunks=None, frame_time=None, keywords=None",
    "quicklook": "folder, calibration=None, out=None",
    "reduce": f"raw, out, *, method='both', bins=None, bounds='paper', sky=None, shift=None, {RUN}, lean=False",
    "spectrum": "cube, x, y, radius=0",
    "subtract_sky": "exposures, sky='edge'",
    "subtract_star": "cubes, reference=None, *, centre=None, keep=()",
}
METHODS = {
    "select": "self, **setup",
    "rectification_matrix": "self, mode, bins=None",
    "save": "self, path",
    "from_arrays": "*, read_noise=None, gain=None, dark=None, flat=None, bad_pixels=None, bias=None, saturation=None, "
    "dark_variance=None, flat_variance=None, camera=None, clock=None, filter=None",
}
WHERE = "-o --out --workers --scheduler --cluster --adaptive --config"
FLAGS = {
    "demo": "",
    "simulate": "--mode --size --seed --rough",
    "calibrate": f"{WHERE} --calibration --set --overwrite --skip --skip-wavelengths --thresholds --threshold",
    "reduce": f"{WHERE} --calibration --set --overwrite --method --bins --bounds --sky --shift --dry-run --skip "
    "--skip-wavelengths --thresholds --threshold --lean",
    "quicklook": "-o --out --calibration --set --page --no-page --port --address --prefix --origin",
    "ingest": WHERE,
    "status": "--json --verify",
    "export": "-o --out --for --method --centre --calibration --sky --standard --spectrum --band --keep --target "
    "--psf --psf-scale --align",
    "companions": "-o --out --workers --scheduler --cluster --adaptive --target --sky --standard --spectrum --band "
    "--keep --method --centre --psf --psf-scale --reference --at --mask",
    "combine": "-o --out --workers --scheduler --cluster --adaptive --target --sky --standard --spectrum --band --keep "
    "--method --centre --edge --no-edge --align",
}
READS = "INSTRUME CAMERA IFSMODE IMTYPE EXPTIME source stem frame_shape identity reads frame_time"
SLOPE = f"{READS} CALBIAS CALRESP CALNOISE CALDARK CALFLAT applied missing GAIN RAMPFIT STRIPE2 STRIPE20"
CUBE = f"{SLOPE} REFWAVE METHOD BOUNDS CALOPTIC CALLENS"
VOXELS = "flux variance dq wavelength wavelength_low wavelength_high"
CUBE_VARIABLES = (
    f"{VOXELS} lens_y lens_x lag detector_x detector_y correlation shift_x shift_y shift_error background "
    "stripe_variance stripe_fall bin_rows common_variance reduced_chi2"
)
FACTS = "exposure time target mode filter parallactic_angle north_angle ra dec"
MASTERS = (
    "bad_pixels bias dark dark_variance dead flat flat_variance gain hot lens_flat lens_flat_master linearity lit "
    "psflet psflet_misfit read_noise saturation scan spot_scatter track_residual track_x track_y unstable"
)


def arguments(function):
    """All that a caller can depend on: the order of positional arguments, and each one's kind and default."""
    found = inspect.signature(function).parameters.values()
    return [p.name for p in found if p.kind != p.KEYWORD_ONLY], {p.name: (p.kind, p.default) for p in found}


def test_the_public_names_are_these_and_each_is_in_the_manual():
    assert set(sd.__all__) == {*FUNCTIONS, "Calibration", "InputError"}
    assert {name for name in dir(sd.Calibration) if not name.startswith("_")} == {*METHODS, "variables"}
    page = (MANUAL / "python.md").read_text("utf-8")
    assert [name for name in (*sd.__all__, *METHODS) if not any(f"{s}{name}" in page for s in "`.")] == []


@pytest.mark.parametrize("name", [*FUNCTIONS, *METHODS])
def test_arguments(name):
    owner, promised = (sd, FUNCTIONS) if name in FUNCTIONS else (sd.Calibration, METHODS)
    assert arguments(getattr(owner, name)) == arguments(eval(f"lambda {promised[name]}: None"))


def lacking(names, holder):
    return [name for name in names.split() if name not in holder]


def test_attrs_and_variables(night, calibration, tmp_path):
    reads = sd.open_reads(path := night.paths("science")[0])
    cube = sd.extract(slope := sd.fit_ramps(reads, calibration), calibration)
    summary = sd.reduce(path, tmp_path, calibration=calibration)
    promised = [
        (reads, f"{READS} long_name units", ""),
        (slope, SLOPE, "rate variance dq y x"),
        (cube, CUBE, CUBE_VARIABLES),
        (sd.spectrum(cube, 3, 3, 1), f"{CUBE} spaxels", f"{VOXELS} covariance wavelength_2"),
        (sd.open_products(tmp_path), "REFWAVE METHOD plate_scale", f"{CUBE_VARIABLES} {FACTS}"),
    ]
    for array, attrs, variables in promised:
        assert lacking(attrs, array.attrs) + lacking(variables, array) == []
    assert slope.attrs["applied"] == ["dark", "flat", "fill"] and slope.attrs["missing"] == []
    assert lacking(MASTERS, calibration.variables) == []
    assert lacking("done current failed skipped", dir(summary)) == []
    assert lacking("source name message", dir(summary.done[0])) == []


def test_an_input_error_has_its_three_parts():
    error = sd.InputError("a.fits", "is empty", "copy it again")
    assert isinstance(error, ValueError)
    assert (error.source, error.cause, error.remedy) == ("a.fits", "is empty", "copy it again")


def test_each_docstring_describes_every_argument_and_has_an_example():
    public = {name: getattr(sd, name) for name in FUNCTIONS} | {name: getattr(sd.Calibration, name) for name in METHODS}

    def gaps(function):
        text = inspect.getdoc(function)
        sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.MULTILINE | re.DOTALL))
        heads = [line.partition(":")[0] for line in sections.get("Parameters", "").splitlines() if line[:1] != " "]
        described = re.findall(r"\w+", " ".join(heads))
        found = [name for name in inspect.signature(function).parameters if name not in (*described, "self")]
        return found + ["Examples"] * (">>>" not in sections.get("Examples", ""))

    assert {name: gaps(function) for name, function in public.items() if gaps(function)} == {}


def test_flags():
    def flags(command):
        return {flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag.startswith("-")}

    found = {name: flags(command) for name, command in get_command(app).commands.items()}
    assert found == {name: set(words.split()) for name, words in FLAGS.items()}

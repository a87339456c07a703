"""A 2-D file is a slope that is already fitted, and says what it has had."""

import numpy as np
import pytest
from astropy.io import fits

from scales_dask.core.errors import ScalesWarning
from scales_dask.instrument.keywords import describe
from scales_dask.io.fits.products import write_fits
from scales_dask.io.reads import open_reads
from tests.io.samples import header, ramp, slope

RATE = np.arange(48.0).reshape(6, 8)
DRP_STEP = "scalesdrp.primitives.CalibCorrect"


def write_rates(path, history=(), extensions=(), data=RATE, **changes):
    cards = fits.Header([*header(**changes).items(), *(("HISTORY", line) for line in history)])
    fits.HDUList([fits.PrimaryHDU(data, cards), *extensions]).writeto(path)
    return path


@pytest.mark.parametrize(
    ("name", "history", "imtype", "applied"),
    [
        ("a_qramp.fits", [], "OBJECT", []),
        ("a.fits", [], "OBJECT", []),
        (
            "a_L1.fits",
            ["Dark subtracted.", "Detector Flat correction applied.", DRP_STEP],
            "OBJECT",
            ["dark", "flat", "fill"],
        ),
        ("a_L1.fits", ["Dark subtracted.", DRP_STEP], "OBJECT", ["dark", "fill"]),
        ("renamed.fits", [DRP_STEP], "OBJECT", ["fill"]),
        ("a_mdark.fits", ["master detector DARK created"], "DARK", ["fill"]),
        ("a_mflatlamp.fits", ["master detector flat created"], "FLATLAMP", ["fill"]),
    ],
)
def test_what_a_file_has_had(tmp_path, name, history, imtype, applied):
    rates = open_reads(write_rates(tmp_path / name, history, IMTYPE=imtype))
    assert (rates.dims, rates.dtype, rates.attrs["applied"]) == (("y", "x"), np.float32, applied)
    assert describe(rates.attrs).reads == 0
    np.testing.assert_array_equal(rates, RATE)


def test_an_l1_that_says_nothing_is_not_corrected_twice(tmp_path):
    path = write_rates(tmp_path / "a_L1.fits")
    with pytest.warns(ScalesWarning, match="--set APPLIED=fill"):
        assert open_reads(path).attrs["applied"] == ["dark", "flat", "fill"]
    assert open_reads(path, keywords={"APPLIED": "fill"}).attrs["applied"] == ["fill"]
    assert open_reads(path, keywords={"APPLIED": "none"}).attrs["applied"] == []


def test_rates_need_no_exposure_time_and_may_be_integers_with_a_leading_axis(tmp_path):
    rates = open_reads(write_rates(tmp_path / "a_qramp.fits", data=RATE[None].astype("u2"), EXPTIME=None))
    assert rates.attrs["frame_time"] == 0
    np.testing.assert_array_equal(rates, RATE)


@pytest.mark.parametrize("name", ["a_L1.fits", "a_L1.fits.gz"])
def test_errors_and_the_flags_that_mean_the_same_come_along(tmp_path, name):
    bits = np.arange(48, dtype=np.uint32).reshape(6, 8)
    extensions = [fits.ImageHDU(v, name=n) for n, v in (("UNCERT", RATE / 4), ("CHISQ", RATE), ("DQ", bits))]
    rates = open_reads(write_rates(tmp_path / name, [DRP_STEP], extensions), chunks={"y": 4})
    assert rates["variance"].chunks == rates["dq"].chunks == ((4, 2), (8,))
    np.testing.assert_array_equal(rates["variance"], RATE**2 / 16)
    np.testing.assert_array_equal(rates["dq"], bits & 1 | (bits & 4) // 2)  # its 4 is our 2, even in rows with no 32


@pytest.mark.parametrize("other", [4, 4 + 2**31, 32 + 1024])
def test_flags_whose_meaning_the_file_does_not_show_are_left_out_and_named(tmp_path, other):
    bits = np.full(RATE.shape, 2, np.uint32)
    bits[0, :2] = 1, other
    rates = open_reads(write_rates(tmp_path / "a_L1.fits", [DRP_STEP], [fits.ImageHDU(bits, name="DQ")]))
    with pytest.warns(ScalesWarning, match="a_L1.fits: its DQ does not show which flag means saturated"):
        np.testing.assert_array_equal(rates["dq"].compute(scheduler="sync"), bits == 1)


@pytest.mark.parametrize("index", [0, np.s_[:1]])
def test_a_bias_may_be_a_single_read(tmp_path, index):
    reads = open_reads(write_rates(tmp_path / "a.fits", data=ramp()[index], IMTYPE="Bias", NREADS=1, EXPTIME=0.5))
    assert (reads.dims, reads.read_count, reads.frame_time) == (("read", "y", "x"), 1, 0.5)
    np.testing.assert_array_equal(reads, ramp()[:1])


def test_our_own_l1_comes_back_whole(tmp_path):
    write_fits(tmp_path / "renamed.fits", original := slope())
    rates = open_reads(tmp_path / "renamed.fits")
    assert (rates.attrs["applied"], rates.attrs["GAIN"]) == (["dark", "fill"], 2.5)
    np.testing.assert_array_equal(rates, original["rate"])
    np.testing.assert_array_equal(rates["dq"], original["dq"])
    np.testing.assert_allclose(rates["variance"], original["variance"], rtol=1e-6)

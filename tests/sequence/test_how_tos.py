"""The how-tos run as they are written, from products such as their first command leaves."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from scales_dask.instrument.observatory import LIGHT_SPEED, barycentric_correction
from scales_dask.io import products
from tests.sequence.observer import Observer, standard_table
from tests.sequence.test_mosaic import VOLCANOES, io, nine
from tests.test_docs import follow  # noqa: F401

NAMES = {"star": "HR 8799", "other": "HR 8799", "standard": "HD 210501", "field": "Io", "sky": "sky"}


@pytest.fixture
def followed(follow):  # noqa: F811
    def run(page, observer, **labels):
        standard_table().write("hd210501.ecsv")
        for *_, row in observer.taken:
            row |= dict.fromkeys({"target", "object_name"} & set(row), NAMES[row["target"]]) | labels
        cubes, kind = observer.dataset(), "slope" if observer.mode == "Imager" else "chi2"
        for name in cubes.exposure.values:
            products.write_exposure("out", name, {kind: cubes.sel(exposure=name)}, {})
        return follow(f"docs/{page}.md", start=1)

    return run


def test_the_imager(followed):
    observer = Observer(mode="Imager", edges=np.array([3.43, 4.13]), grid=(130, 130), halo=0.2, noise=0.1)
    observer.planet *= 0
    names = followed("imager", observer.sequence(3))
    assert (
        names["share"] < 0.92 and abs(names["jansky"] - observer.star[0]) < 2 * names["error"] < 0.04 * observer.star[0]
    )


def test_a_mosaic(followed):
    observer = nine(io)
    observer.take("sky", sky=0)
    names, centre = followed("mosaic", observer), observer.taken[4][2]
    east, north = SkyCoord(centre["ra"], centre["dec"], unit="deg").spherical_offsets_to(names["place"])
    assert [-east.arcsec / 0.02, north.arcsec / 0.02] == pytest.approx(VOLCANOES[0][:2], abs=0.1)
    assert names["volcano"].flux.min() > 0


def test_medium_resolution(followed):
    def spectrum(microns):
        return 1 - 0.5 * sum(np.exp(-(((microns - line) / 0.0005) ** 2) / 2) for line in (3.787, 3.7951, 3.809))

    observer = Observer(mode="MedRes-L", edges=np.linspace(3.78, 3.82, 61), grid=(17, 18), noise=0.1)
    seen = 40 - barycentric_correction(346.8697, 21.1343, observer.start)
    for name in ("sky", "standard", "other", "other"):
        light = spectrum(observer.microns / (1 + seen / LIGHT_SPEED))[:, None, None] * observer.spot(8, 8)
        observer.take(name, light=light * (name == "other"))
    microns = np.linspace(3.77, 3.83, 1201)
    Table({"wavelength": microns * u.um, "flux": spectrum(microns)}).write("model.ecsv")
    assert followed("medium-resolution", observer, line_width=0.0008)["velocity"] == pytest.approx(40, abs=2)

"""Each companion's spectrum in every bin, and the errors of that and of its place.

The errors are measured, not propagated: the estimate that gives a companion's numbers is also made at empty places at
its distance from the star, where all that it gives is error.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from .fit import SETTLED, Estimator, Source
from .search import Found
from .speckles import Field, Stack

BANDS = 9  # in which the search is made. Within one, a speckle must move by less than its width
_RING_OFFSETS = (-0.5, 0.0, 0.5)  # FWHM: the rings about a companion's own whose places are its samples
_CLEAR = 1.2  # FWHM from any companion, within which its fit has taken the noise too


class Bands:
    """Runs of neighbouring bins, each averaged with the weights that suit the bins' noise."""

    def __init__(self, wavelength: np.ndarray, variance: np.ndarray) -> None:
        count = min(BANDS, len(wavelength))
        self.spans = [slice(*ends) for ends in pairwise(np.linspace(0, len(wavelength), count + 1).round().astype(int))]
        self.variance, self.weights = variance, np.zeros((count, len(wavelength)))
        for band, span in enumerate(self.spans):
            self.weights[band, span] = 1 / variance[span] / np.sum(1 / variance[span])
        lines = np.transpose([np.interp(wavelength, self.weights @ wavelength, one) for one in np.eye(count)])
        self.spread = lines @ np.linalg.inv(self.weights @ lines)  # (bin, band): a smooth curve with these means

    def of(self, stack: Stack) -> Stack:
        """The stack in bands."""
        weights = self.weights.astype(np.float32)
        share = np.array([weights @ frame for frame in stack.known])
        frames = weights @ stack.frames.reshape(stack.known.shape) / np.maximum(share, 0.5) * (share > 0.5)
        wavelength, psf, fwhm = (np.tensordot(weights, each, 1) for each in (stack.wavelength, stack.psf, stack.fwhm))
        frames = frames.reshape(*share.shape[:2], *stack.frames.shape[2:])
        return replace(stack, frames=frames, known=share > 0.5, wavelength=wavelength, psf=psf, fwhm=fwhm)


@dataclass(frozen=True)
class Measurement:
    flux: np.ndarray  # (bin)
    covariance: np.ndarray  # (bin, bin), of the speckles and of the noise of the sky and the star
    outward_error: float  # pixels; NaN if the place was given
    sideways_error: float


def measure(stack: Stack, bands: Bands, found: Found) -> list[Measurement]:
    """The spectra of the sources that were found in `bands.of(stack)`.

    Each bin is first measured alone, with the filter across time. The fit to the bands also knows how speckles move
    with wavelength, so its means then replace those of the bins.
    """
    speckle_filter, sources = found.outcome.filter, found.outcome.sources
    field = speckle_filter.field
    if not sources:
        return []
    places = np.array([each.place for each in sources])
    rings = [_empty_places(field, each.place, places) for each in sources]
    at = np.concatenate([places, *rings])
    seen, units = np.empty((len(stack.fwhm), len(at))), np.empty((len(stack.fwhm), len(at), len(sources)))
    for span in bands.spans:
        part = stack.planes(span)
        seen[span] = [field.at(plane, at, 3) for plane in speckle_filter.image(part.frames, part)]
        for number, place in enumerate(places):
            units[span, :, number] = [
                field.at(plane, at, 3) for plane in speckle_filter.image(part.source(place), part)
            ]
    alone = np.linalg.pinv(units[:, : len(sources)]) @ seen[:, : len(sources), None]  # (bin, source, 1)
    empty = np.split((seen - (units @ alone)[..., 0])[:, len(sources) :], np.cumsum([len(r) for r in rings[:-1]]), 1)

    def joined(of_bins: np.ndarray, of_bands: np.ndarray) -> np.ndarray:
        return of_bins + bands.spread @ (of_bands - bands.weights @ of_bins)

    measurements = []
    for number, (source, ring) in enumerate(zip(sources, rings, strict=True)):
        errors = Estimator(speckle_filter, source, speckle_filter.cube)(speckle_filter.cube, ring)
        of_bands, of_place = np.split(errors, [len(source.flux)])
        spectra = joined(empty[number] / units[:, number, number, None], of_bands)
        scale = _error_scale(found, source, ring)
        variance = np.mean((scale * of_place) ** 2, axis=1) + (SETTLED * field.fwhm) ** 2
        outward, sideways = (np.nan, np.nan) if source.fixed else np.sqrt(variance)
        covariance = smooth_covariance(scale * spectra, bands.variance)
        measurements.append(Measurement(joined(alone[:, number, 0], source.flux), covariance, outward, sideways))
    return measurements


def _empty_places(field: Field, place: complex, taken: np.ndarray) -> np.ndarray:
    """Places a third of a FWHM apart, at about this one's distance from the star, with no source near."""
    turns = np.exp(1j * np.arange(0, 2 * np.pi, field.fwhm / 3 / abs(place)))
    places = np.outer(abs(place) + field.fwhm * np.array(_RING_OFFSETS), turns).ravel()
    return places[field.holds(places) & (np.abs(places[:, None] - taken).min(axis=1) > _CLEAR * field.fwhm)]


def _error_scale(found: Found, source: Source, ring: np.ndarray) -> np.ndarray:
    """What turns the estimates at empty places into errors of the source.

    The filter has fitted some of their noise, they may lie in more or fewer of the frames, and a scatter that comes
    from few samples needs the margin of Student's distribution.
    """
    field = found.outcome.filter.field
    coverage = field.at(field.coverage, np.array([source.place])) / field.at(field.coverage, ring)
    independent = max(len(ring) / 6, 3)  # three places in a FWHM, on rings that span two of them
    return np.sqrt(coverage * independent / (independent - 2)) / found.throughput.kept(source.place)


def smooth_covariance(spectra: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The covariance of spectra (bin, sample) with a mean of 0, which are too few to give it directly.

    Each bin's scatter is taken to follow the noise's `variance`, times a smooth curve. The correlation is taken to be
    a sum of cosines along the spectrum, whose strengths are measured: speckles are in the slow ones (Greco & Brandt
    2016), and the extraction's noise in the quick ones.
    """
    count = len(spectra)
    excess = np.log(np.mean(spectra**2, axis=1) / variance)
    scatter = np.sqrt(variance * np.exp(ndimage.gaussian_filter1d(excess, 0.02 * count, mode="nearest")))
    strengths = np.mean(fft.dct(spectra / scatter[:, None], axis=0, norm="ortho") ** 2, axis=1)
    order = np.arange(count)
    alike = np.abs(order - order[:, None]) <= order[:, None] / 8  # quick cosines are pooled with their neighbours
    cosines = scatter[:, None] * fft.idct(np.eye(count), axis=0, norm="ortho")
    return cosines * (alike @ strengths / alike.sum(axis=1)) @ cosines.T

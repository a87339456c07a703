"""The tasks that extract a frame once its terms are known, block by block."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core import flags
from .blocks import Block, Setup
from .chi2 import fit_chi2, lower_bound
from .curvature import smoothed
from .frame import FrameTerms
from .lines import Lines, find_lines, left_in
from .optimal import fit_rows, fit_tiles
from .options import ExtractOptions
from .rebin import Optimal, Spectra, optimal_spectra
from .ringing import damp_ringing
from .weights import SlopeTile, as_tile
from .window import Window


class BlockSpectra(NamedTuple):
    """What the block of this number found, in its halo too."""

    block: int
    spectra: Spectra
    blank: np.ndarray


class OptimalBlock(NamedTuple):
    found: BlockSpectra
    optimal: Optimal  # before it is sharpened
    lines: Lines | None


class Chi2Block(NamedTuple):
    found: BlockSpectra
    free: int  # the voxels of its own that are fitted and not at a bound
    window: Window
    model: np.ndarray


def optimal_block(
    setup: Setup, number: int, tiles: list[SlopeTile], terms: FrameTerms, skip: Sequence[str]
) -> OptimalBlock:
    traces, _ = _moved(setup.blocks.layouts["optimal"].blocks[number], terms)
    fluxes = fit_tiles(tiles, terms.background.offsets, traces, terms.stripes.near, terms.alignment.prior)
    optimal = optimal_spectra(fluxes, traces)
    spectra = optimal.spectra
    if lines := None if "lines" in skip else find_lines(spectra, traces.bins.width):
        lines.restore(spectra.flux, optimal.even - spectra.flux)
    if "curvature" not in skip:
        spectra = smoothed(spectra, -traces.sharpening, traces.lags)
    return OptimalBlock(BlockSpectra(number, spectra, optimal.blank), optimal, lines)


def chi2_block(
    setup: Setup, number: int, tiles: list[SlopeTile], first: OptimalBlock, terms: FrameTerms, options: ExtractOptions
) -> Chi2Block:
    traces, own = _moved(setup.blocks.layouts["chi2"].blocks[number], terms)
    prior, (_, places) = terms.alignment.prior, setup.blocks.starts[number]
    optimal = first.optimal.only(places)
    fit = fit_chi2(terms.image(tiles, traces), traces, own, optimal, prior, options)
    if lines := first.lines and first.lines.only(places, first.optimal.blank.shape[1]):
        missed = left_in(fit.residual, traces, lines.lenslets, prior)
        lines.restore(fit.spectra.flux, missed, lower_bound(options.bounds))
        damp_ringing(fit.spectra.flux, fit.spectra.covariance[0], optimal.spectra.flux, lines.voxels)
    free = np.count_nonzero(own & ~optimal.blank & (fit.spectra.dq & flags.AT_BOUND == 0))
    return Chi2Block(BlockSpectra(number, fit.spectra, optimal.blank), int(free), fit.residual.window, fit.model)


def model_tile(tile: SlopeTile, blocks: Sequence[Chi2Block], terms: FrameTerms, images: bool) -> dict[str, np.ndarray]:
    """The χ² of some rows and how many pixels count in it, and if asked their model and residual."""
    image = terms.image([tile])
    model = np.zeros(image.data.shape, np.float32)
    for block in blocks:
        block.window.add(block.model, model, image.window)
    residual = image.data - model
    sums = np.array([np.vdot(image.weight * residual, residual), np.count_nonzero(image.weight > 0)], float)
    if not images:
        return {"sums": sums}
    model -= terms.image([as_tile(tile.y0, 0 * model, np.ones_like(model), 0 * tile.dq)]).data  # adds the background
    return {"sums": sums, "model": model, "residual": np.where(image.weight > 0, residual, np.float32(np.nan))}


def reduced_chi2(tiles: Sequence[dict[str, np.ndarray]], blocks: Sequence[Chi2Block]) -> dict[str, float]:
    chi2, pixels = sum(tile["sums"] for tile in tiles)  # type: ignore[misc]
    free = sum(block.free for block in blocks) + 1
    return {"reduced_chi2": chi2 / (pixels - free) if pixels > free else np.nan}


def scalars(setup: Setup, tiles: list[SlopeTile], terms: FrameTerms, options: ExtractOptions) -> dict[str, Any]:
    """The cube's scalars that need no block."""
    traces, alignment, (near, far) = setup.traces, terms.alignment, terms.stripes
    rows = np.diff(traces.optics.mean_track(traces.optics.band)[1])[0]
    stripe_variance, response = _sample_voxels(setup, tiles, terms, options)
    return {
        "shift_x": alignment.flexure.shift[0],
        "shift_y": alignment.flexure.shift[1],
        "turn": alignment.flexure.turn,
        "shift_error": alignment.shift_error,
        "drift_error": alignment.drift_error,
        "background": terms.background.level,
        "stripe_variance": stripe_variance * traces.bins.merge,
        "stripe_fall": 1 - far / near if near else 0.0,
        "bin_rows": rows / (len(traces.bins.cube_edges) - 1),
        "common_variance": terms.background.variance * (response * traces.bins.merge) ** 2,
    }


def _moved(block: Block, terms: FrameTerms) -> Block:
    return block._replace(traces=block.traces.moved(terms.alignment.flexure))


def _sample_voxels(
    setup: Setup, tiles: list[SlopeTile], terms: FrameTerms, options: ExtractOptions
) -> tuple[float, float]:
    """A typical voxel's variance from stripes, and its flux from a background of 1, as a few lenslets show them."""
    traces, own = _moved(setup.blocks.stripe_sample, terms)
    image, prior = terms.image(tiles, traces), terms.alignment.prior
    optimal, even = (
        optimal_spectra(fit_rows(image._replace(data=data), traces, stripes, prior), traces)
        for data, stripes in ((image.data, terms.stripes.near), (np.ones_like(image.data), 0.0))
    )
    _, covariance, dq = optimal.spectra
    if options.method == "chi2" and terms.stripes.near:
        covariance = fit_chi2(image, traces, own, optimal, prior, replace(options, bounds="none")).spectra.covariance
    if not (usable := own & (dq & flags.DO_NOT_USE == 0)).any():
        return 0.0, 0.0
    share = 1 - even.spectra.covariance[0][usable] / optimal.spectra.covariance[0][usable]
    return float(np.median(covariance[0][usable] * share)), float(np.median(even.spectra.flux[usable]))

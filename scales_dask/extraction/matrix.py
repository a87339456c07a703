"""The rectification matrix, for people who want it whole. The extractions build its columns as they go."""

import numpy as np
from scipy import sparse

from ..calibration.parts import CalibrationPart
from .blocks import Setup, partition
from .kernels.columns import build_columns
from .window import Window


def rectification_matrix(
    optics: CalibrationPart,
    lens_flat: CalibrationPart | None,
    bins: int | None = None,
    shift: tuple[float, float] = (0, 0),
) -> sparse.csc_array:
    """R, of row-major pixels by (wavelength, lens_y, lens_x) voxels. A dead lenslet's columns are empty."""
    setup = Setup(optics, lens_flat, bins)
    traces = setup.traces
    (height, width), merge = traces.optics.shape, traces.bins.merge
    throughput = np.nan_to_num(setup.throughput(traces.lenslets)) / merge
    wavelength = np.arange(len(throughput))[traces.order]
    spaxels = traces.optics.grid[0] * traces.optics.grid[1]
    pieces, voxels = [], []
    for lenslets in partition(traces, 16):
        columns, window, present = build_columns(
            traces.only(lenslets).tables, np.array(shift), Window(0, height, 0, width)
        )
        if not present.any():
            continue
        built = traces.first_in_band + np.arange(len(throughput))
        i, in_band = np.nonzero((built >= columns.span[:, :1]) & (built < columns.span[:, 1:]))
        b = built[in_band]
        rows = columns.start[i, b, None] + np.arange(2 * traces.tables.reach + 1)
        y, x = np.divmod(columns.footprint[i[:, None], rows].astype(np.int32)[..., None], window.shape[1])
        y, x = y + window.y0, x + window.x0 + np.arange(traces.tables.width, dtype=np.int32)
        lenslet = lenslets[present][i]
        values = (columns.values[i, b] * throughput[wavelength[in_band], lenslet, None]).reshape(x.shape)
        kept = (y >= 0) & (y < height) & (x >= 0) & (x < width) & (np.abs(values) > 1e-7)
        pointers = np.concatenate([[0], kept.sum(axis=(1, 2)).cumsum()]).astype(np.int32)
        pieces.append(sparse.csc_array((values[kept], (y * width + x)[kept], pointers), (height * width, len(i))))
        voxels.append(wavelength[in_band] // merge * spaxels + traces.optics.spaxels[lenslet])
    voxel = np.concatenate(voxels).astype(np.int32)
    placing = (np.ones(len(voxel), np.float32), (np.arange(len(voxel), dtype=np.int32), voxel))
    shape = (len(voxel), len(throughput) // merge * spaxels)
    return (sparse.hstack(pieces, format="csc") @ sparse.csc_array(placing, shape)).sorted_indices()

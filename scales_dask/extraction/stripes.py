"""The stripes that the reference pixels miss: offsets of each channel's rows, and of columns.

Each offset is drawn toward zero as far as noise explains their scatter, so that none is added where there are none.

A whole channel's offset is removed so surely that the spectrograph's slope leaves it out of its variance, unless
`stripes` is switched off. The slope's variance does hold the stripes of rows and columns.
"""

import numpy as np

STRETCHES = (64, 8, 1)  # rows that share an offset


def shrunk(weighted_sum: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, float]:
    """The posterior means of offsets whose measures are weighted_sum / precision, and the offsets' true variance."""
    seen = precision > 0
    scatter = float(np.sum(weighted_sum[seen] ** 2 / precision[seen] - 1)) / float(precision.sum() + 1e-30)
    return (weighted_sum / (precision + 1 / scatter), scatter) if scatter > 0 else (np.zeros_like(weighted_sum), 0.0)


def row_offsets(weighted_sum: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, float]:
    """Offsets (y, channel), and the variance of what they leave. 1/f noise has them on all scales, common and not."""
    offsets, scatter = np.zeros_like(weighted_sum), {}
    parts: dict[tuple[int, bool], np.ndarray] = {}
    for _ in range(2):
        for rows in STRETCHES:
            starts = np.arange(0, len(weighted_sum), rows)
            for common in (True, False):
                offsets -= parts.get((rows, common), 0)
                sums = np.add.reduceat(np.stack([weighted_sum - precision * offsets, precision]), starts, axis=1)
                found, scatter[rows, common] = shrunk(*(sums.sum(axis=2, keepdims=True) if common else sums))
                parts[rows, common] = found.repeat(rows, axis=0)[: len(weighted_sum)]
                offsets += parts[rows, common]
    own, shared, typical = scatter[1, False], scatter[1, True], float(precision.mean())
    noise = 1 / (typical + 1e-30)
    kept = own / (own + noise)
    return offsets, kept * noise + (1 - kept) ** 2 * shared / (1 + shared * weighted_sum.shape[1] / (own + noise))

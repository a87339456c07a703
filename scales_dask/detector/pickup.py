"""Pickup noise: periodic lines in the time series of the readout, which the reference pixels sample in every read.

A line is Re[c(read) · exp(iθy) · s(x)]. The side columns give θ and c, and the top and bottom rows give s.
"""

import numpy as np
from scipy import fft, ndimage, special

from ..instrument.geometry import CHANNELS

MOST_LINES = 3
FLOOR_ERROR = 1.5  # the factor by which the floor itself may be too low
BETTER = 15  # times a column's variance, by which a wave along the rows must fit better than a constant
_BOX, _FINE = 41, 16  # frequencies that set the floor; steps into which each is divided


def strongest_line(series: np.ndarray, chance: float) -> np.ndarray | None:
    """c · exp(iθy) on (read, y) for the line that stands furthest above the noise in these series.

    None, unless noise would reach it at one frequency with less than this `chance`.
    """
    reads, height = series.shape
    power = (np.abs(fft.rfft(series)[:, 1:]) ** 2).sum(axis=0)
    if reads < 2 or power.size < _BOX / 2 or not power.all():
        return None
    # The floor falls with frequency where the noise is 1/f, so the lowest frequencies are judged against that.
    floor = ndimage.median_filter(power, _BOX, mode="mirror") * np.maximum(_BOX / 2 / np.arange(1, power.size + 1), 1)
    peak = int(np.argmax(power / floor))
    usual, rare = special.gammainccinv(reads - 1, [0.5, chance])
    if power[peak] < FLOOR_ERROR * floor[peak] * rare / usual:
        return None
    y = np.arange(height)
    near = 2 * np.pi * (peak + 1 + np.linspace(-1, 1, 2 * _FINE + 1)) / height
    fine = (np.abs(series @ np.exp(-1j * np.outer(y, near))) ** 2).sum(axis=0)
    best = int(np.argmax(fine[1:-1])) + 1
    low, top, high = fine[best - 1 : best + 2]
    turn = np.exp(1j * y * (near[best] + (near[1] - near[0]) * (high - low) / (4 * top - 2 * (low + high))))
    cosine, sine = np.linalg.lstsq(np.c_[turn.real, turn.imag], series.T, rcond=1e-2)[0]
    return np.outer(cosine - 1j * sine, turn)


def along_rows(ends: np.ndarray, wave: np.ndarray, noise: float) -> np.ndarray:
    """s(x), from the reference rows (read, row, x) and the line in those rows (read, row).

    In each channel it is a wave of any length, direction, phase and strength, or 1 if the rows do not show better.
    """
    limit = 5 * noise + 3 * np.abs(wave).max()  # beyond this a pixel is hot, or struck
    ends = np.nan_to_num(ends).clip(-limit, limit)
    wave = wave - wave.mean(axis=1, keepdims=True)  # which frees the fit from the offsets of columns and channels
    design = np.c_[wave.real.ravel(), -wave.imag.ravel()]
    real, imaginary = np.linalg.lstsq(design, ends.reshape(len(design), -1), rcond=1e-3)[0]
    error = noise**2 * np.trace(np.linalg.pinv(design.T @ design, 1e-6))  # the variance of one column's value
    shapes = []
    for measured in np.split(real + 1j * imaginary, CHANNELS):
        spectrum = fft.fft(measured, _FINE * measured.size) / measured.size
        peak = np.argmax(np.abs(spectrum))
        fitted = spectrum[peak] * np.exp(2j * np.pi * peak * np.arange(measured.size) / spectrum.size)
        better = (np.abs(measured - 1) ** 2 - np.abs(measured - fitted) ** 2).sum() > BETTER * error
        shapes.append(fitted if better else np.ones(measured.size))
    return np.concatenate(shapes)

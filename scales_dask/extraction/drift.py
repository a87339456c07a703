"""The drift: how well a mean trace fits the model at each place along the traces.

The model is fitted at trial drifts half a pixel apart. Each fit also frees the drift a little, so the likelihood is
known between them too. No model holds every spectrum. Where this one misses, as at a lamp's lines or the airglow, the
error of the samples nearby is raised to match, so the features that it does know decide. That makes the cost a robust
stand-in for −2 ln(likelihood). The tests check the errors that follow against the scatter of simulated skies.

A mean trace has a sample for each pixel of `travel`, the distance along the trace from the band's blue end. Its model
(`trace_model.py`) is a sum of terms, such as a polynomial and the air's glow. The model is itself uncertain, in the
filter's edges, in ripples of the spectrum and in the neighbours' light. Those are its nuisances, and are fitted too:

    model = Σₖ spectrumₖ × (terms[0, :, k] + Σₑ amountₑ × terms[1 + e, :, k])
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from .mean_trace import MeanTrace
from .passband import Passband
from .trace_model import SMOOTH_TERMS, TraceModel

TRIAL_STEP, FINE_STEP = 0.5, 0.01  # pixels
LEAST_ERROR = 0.02  # pixels: the wavelength solution is no truer than this
MODEL_ERROR = 0.01  # of the light nearby, however well the model seems to fit
LEAK = 0.003  # of the brightest light: what the model's far wings may miss anywhere
MISFIT_LENGTH = 1.5  # pixels over which a misfit is averaged
TERM_COST = 3.0  # what each of the atmosphere's terms must gain, since chance alone gains about 1
NOISE_COST = 0.35  # about what noise alone adds for each sample; it is small because the variances are cautious
POOR_FIT = 2.5  # a cost for each sample, beyond that, at which the evidence counts half
ROUNDS, PASSBAND_STEPS = 3, 20
SPLINE_REACH = 9  # samples that the spline through the data mixes, so that one bad sample spoils as many
DAMPING = 1.5  # each step of the passband is divided by at least this, or it swings about the answer


class Fits(NamedTuple):
    """One for each trial."""

    cost: np.ndarray  # -2 ln(likelihood), at the best drift near the trial's
    drift: np.ndarray  # that drift, in pixels toward the red
    precision: np.ndarray  # (trial, unknown, unknown): of the spectrum's terms, the nuisances and the drift
    amounts: np.ndarray  # (trial, nuisance): of each, in standard deviations

    @property
    def error(self) -> np.ndarray:
        """Of the drift, as a share of the leeway."""
        return 1 / np.linalg.cholesky(self.precision)[:, -1, -1]


def fit_trials(trace: MeanTrace, model: TraceModel, trials: np.ndarray, leeway: float, rounds: int) -> list[Fits]:
    """Fit a smooth spectrum, and one with the atmosphere's features, at drifts that may each be out by `leeway`."""
    places = model.travel + trials[:, None]
    spline = make_interp_spline(trace.travel, trace.flux, k=5)
    data, change = spline(places), leeway * spline(places, 1)
    variance = np.interp(places, trace.travel, _least_variance(trace))
    terms = 10 * np.abs(trace.flux).max() * model.terms  # so that a unit Gaussian is a roomy prior for the spectrum
    fits = []
    for count in (SMOOTH_TERMS, terms.shape[2]):
        cost, nudge, precision, amounts = _fit(data, change, variance, terms[..., :count], rounds)
        fits.append(Fits(cost + TERM_COST * (count - SMOOTH_TERMS), trials + leeway * nudge, precision, amounts))
    return fits


def _fit(
    data: np.ndarray, change: np.ndarray, variance: np.ndarray, terms: np.ndarray, rounds: int
) -> tuple[np.ndarray, ...]:
    """Reweighted least squares of data (trial, sample), to which a unit of drift adds `change`.

    The unknowns are the spectrum's terms, the nuisances and the drift, each with a unit Gaussian as its prior.
    """
    expected, nuisances, count = terms[0], terms[1:], terms.shape[2]
    design = np.zeros((*data.shape, count + len(nuisances) + 1))
    design[..., :count], design[..., -1] = expected, -change
    amounts = np.zeros((len(data), len(nuisances)))
    # The first round has no spectrum for the nuisances to act on, so it counts them as noise.
    relative = (nuisances[..., 0] ** 2).sum(axis=0) / expected[:, 0].max() ** 2
    weight = 1 / (variance + relative * ndimage.maximum_filter1d(data**2, SPLINE_REACH))
    for _ in range(rounds):
        # The spectrum's columns and the nuisances' both hold their present product, so the data get it once more.
        counted_twice = np.einsum("tse,te->ts", design[..., count:-1], amounts)
        weighted = design.swapaxes(1, 2) * weight[:, None]
        precision = weighted @ design + np.eye(design.shape[2])
        solution = np.linalg.solve(precision, weighted @ (data + counted_twice)[..., None])[..., 0]
        spectrum, amounts, nudge = solution[:, :count], solution[:, count:-1], solution[:, -1]

        # The model is the product of the spectrum and the nuisances, so each is next fitted about the other's value.
        design[..., :count] = expected + np.tensordot(amounts, nuisances, 1)
        design[..., count:-1] = np.tensordot(spectrum, nuisances, (1, 2)).swapaxes(1, 2)
        residual = data + nudge[:, None] * change - np.einsum("tsk,tk->ts", design[..., :count], spectrum)
        misfit = ndimage.gaussian_filter1d(residual**2 / variance, MISFIT_LENGTH)
        weight = ndimage.gaussian_filter1d(1 / (1 + misfit), MISFIT_LENGTH) / variance
    return np.log1p(misfit).sum(axis=1) + (solution**2).sum(axis=1), nudge, precision, amounts


def _least_variance(trace: MeanTrace) -> np.ndarray:
    """The noise, and what even a good model misses. Beside a gap in the data nothing can be trusted."""
    nearby = ndimage.maximum_filter1d(np.abs(trace.flux), 3)
    variance = trace.variance + (MODEL_ERROR * nearby) ** 2 + (LEAK * nearby.max()) ** 2
    return np.where(ndimage.maximum_filter1d(np.isinf(variance), SPLINE_REACH), 1e30, variance)


def measure_passband(trace: MeanTrace, model: TraceModel, drift_error: float) -> Passband:
    """The passband once this light is added, whose place along the traces is known to within `drift_error` pixels.

    Each of its two edges has a place, ln(width) and ln(skew). It is not linear in them, so these are damped
    Gauss–Newton steps, which move an edge by at most its width, and a logarithm by at most a half.
    """
    before, count = model.passband, len(model.passband.edges)
    root, edges = np.linalg.cholesky(before.covariance), before.edges
    for _ in range(PASSBAND_STEPS):
        fits = fit_trials(trace, model.about(edges), np.zeros(1), drift_error, 2 * ROUNDS)
        fit = min(fits, key=lambda each: each.cost[0])
        step = before.edges + root @ fit.amounts[0, :count] - edges
        widths = np.maximum(np.exp(edges[1::3]), 1)
        largest_step = np.column_stack([widths, np.full((2, 2), 0.5)]).ravel()
        edges = edges + step / max(np.abs(step / largest_step).max(), DAMPING)
    first = -1 - fit.amounts.shape[1]  # the drift is the last unknown, and the passband's nuisances are their first
    own = slice(first, first + count)
    return before._replace(edges=edges, covariance=root @ np.linalg.inv(fit.precision[0])[own, own] @ root.T)


def drift_likelihoods(
    traces: Sequence[MeanTrace], ranges: Sequence[tuple[float, float]], model: TraceModel
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each candidate's mean trace, closely spaced drifts over its range, and the logarithm of their likelihood.

    If the model fits poorly even at the best place, what it gains there may be chance. All then count for less.
    """
    curves = [_costs(trace, model, *span) for trace, span in zip(traces, ranges, strict=True)]
    best = min(cost.min() for _, cost in curves) / len(model.travel)
    discount = 1 + max(best - NOISE_COST, 0) / POOR_FIT
    likelihoods = []
    for drifts, cost in curves:
        likelihood = np.exp((cost.min() - cost) / (2 * discount))
        likelihood = ndimage.gaussian_filter1d(likelihood, LEAST_ERROR / FINE_STEP, mode="nearest")
        likelihoods.append((drifts, np.log(likelihood + 1e-300) - cost.min() / (2 * discount)))
    return likelihoods


def _costs(trace: MeanTrace, model: TraceModel, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Closely spaced drifts, and the cost at each, from the parabola of the nearest trial."""
    trials = TRIAL_STEP * np.arange(round(low / TRIAL_STEP), round(high / TRIAL_STEP) + 1)
    drifts = np.arange(low, high, FINE_STEP)
    nearest = np.round((drifts - trials[0]) / TRIAL_STEP).astype(int)
    leeway_cost = ((drifts - trials[nearest]) / TRIAL_STEP) ** 2  # the fits' own prior, which is taken out again
    costs = [
        fits.cost[nearest] + ((drifts - fits.drift[nearest]) / (TRIAL_STEP * fits.error[nearest])) ** 2 - leeway_cost
        for fits in fit_trials(trace, model, trials, TRIAL_STEP, ROUNDS)
    ]
    return drifts, np.minimum(*costs)

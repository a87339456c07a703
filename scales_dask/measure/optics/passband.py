"""The filter's passband, measured on light that fills every lenslet: the scan's thermal light, or a lamp."""

import numpy as np

from ...extraction.drift import measure_passband
from ...extraction.mean_trace import mean_trace, take_sample
from ...extraction.passband import Passband
from ...extraction.psflet import Optics
from ...extraction.trace_model import trace_model
from ...extraction.traces import Flexure
from ...extraction.weights import SlopeTile


def passband_from(image: SlopeTile, optics: Optics, before: Passband, flexure: Flexure, drift_error: float) -> Passband:
    """What is known of the passband once this image is added, whose traces lie at `flexure` with this error."""
    sample = take_sample([image], optics, flexure, np.divide(optics.shape[::-1], 2), before.margin)
    return measure_passband(mean_trace(sample, optics), trace_model(optics, before), drift_error)

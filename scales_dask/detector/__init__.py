"""Reads to slopes: reference pixels, linearity, the ramp fit and the bad-pixel fill."""

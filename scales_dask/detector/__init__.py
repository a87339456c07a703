"""From reads to slopes: reference pixels, 1/f noise, linearity, the ramp fit and its jumps, and bad pixels."""

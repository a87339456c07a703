"""A simulated SCALES, for the demo, tests and benchmarks."""

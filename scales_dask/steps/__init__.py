"""The public steps, which pick an exposure's calibration and build its graph."""

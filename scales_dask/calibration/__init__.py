"""What is measured from calibration frames, and the choice of a calibration for an exposure."""

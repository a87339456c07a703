"""Data-quality bits. The first three are JWST's."""

import numpy as np

DTYPE = np.uint16

DO_NOT_USE = 1
SATURATED = 2
JUMP = 4
BAD_PIXEL = 8  # hot, dead or unstable in the calibration frames
FILLED = 16  # the value comes from neighbouring pixels
REFERENCE = 32  # a reference pixel, which sees no light
NO_CALIBRATION = 64  # a calibration value is missing or unusable here
LOW_COVERAGE = 128  # most of the voxel's light fell on unusable pixels or off the detector
AT_BOUND = 256  # the χ² fit holds the voxel at one of its bounds
LOST_READS = 512  # some reads are not what the detector saw, and are left out
SNOWBALL = 1024  # in the faint halo of a large cosmic ray, so one read is left out
PERSISTENCE = 2048  # nearly full in an exposure just before, of which it may still show a little

NAMES = {
    DO_NOT_USE: "DO_NOT_USE",
    SATURATED: "SATURATED",
    JUMP: "JUMP",
    BAD_PIXEL: "BAD_PIXEL",
    FILLED: "FILLED",
    REFERENCE: "REFERENCE",
    NO_CALIBRATION: "NO_CALIBRATION",
    LOW_COVERAGE: "LOW_COVERAGE",
    AT_BOUND: "AT_BOUND",
    LOST_READS: "LOST_READS",
    SNOWBALL: "SNOWBALL",
    PERSISTENCE: "PERSISTENCE",
}

"""The detectors' layout and the plate scales. A frame's size always comes from its file."""

BORDER = 4  # reference pixels on each side
CHANNELS = 4  # side by side along x; every second one is read in the opposite direction

IMAGER_SCALE = 0.006  # arcseconds a pixel
LENSLET_SCALE = 0.02  # arcseconds a lenslet

PRISM_TRACE = 54  # pixels, roughly: it serves only to judge whether a scan is too sparse to follow

# Medium resolution: the lenslet columns that each slit holds along +x, from the lowest slit in y to the highest.
SLICER_COLUMNS = ((1, 15, 4, 12, 7, 9), (17, 2, 14, 5, 11, 8), (0, 16, 3, 13, 6, 10))
SLICER_ROWS = 17

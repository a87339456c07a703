"""Facts about SCALES: modes, detector geometry, header keywords and quality flags."""

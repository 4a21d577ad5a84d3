"""A calibration as a test of this package: its positions and their sums are imaged by the model alone."""

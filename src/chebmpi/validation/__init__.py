"""A calibration as a test of this package: its places and their sums are imaged by the model alone."""

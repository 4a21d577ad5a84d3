"""A calibration made by hand: one short scan for each position, and a table of where they were."""

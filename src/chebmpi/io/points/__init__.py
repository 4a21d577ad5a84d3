"""A calibration made by hand: one short scan for each place, and a table of where they were."""

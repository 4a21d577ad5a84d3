"""Calibration scans, which hold a measured system matrix: reading them, and their scale."""

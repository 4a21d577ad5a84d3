"""MDF files: scans, system matrices and images."""

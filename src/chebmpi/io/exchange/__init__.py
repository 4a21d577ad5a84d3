"""Formats that other programs read and write: NIfTI, OME-TIFF, pictures and CSV."""

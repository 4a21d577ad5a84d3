"""Whole tasks on top of the pipeline: folders of scans, comparisons, regions and example data."""

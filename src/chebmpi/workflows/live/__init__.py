"""Scans that are still being recorded."""

"""A study: many scans with their settings, regions and anatomies, as one file and one table."""

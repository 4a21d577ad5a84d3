"""The two data types: a scan and an image."""

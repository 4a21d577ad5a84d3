"""The cached stages from a scan to an image."""

"""What the widgets of one viewer share: open scans, settings and layers."""

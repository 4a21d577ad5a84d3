"""What napari and the demo call: the reader, the writer and the example data."""

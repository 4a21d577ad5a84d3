"""The data types: scans, images, volumes of other modalities, labels and units."""

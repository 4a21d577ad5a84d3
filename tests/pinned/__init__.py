"""What later releases must keep: the images of simulated scans, and the released API."""

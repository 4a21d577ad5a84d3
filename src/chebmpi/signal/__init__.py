"""From stored frames to spectra of the magnetic moment."""

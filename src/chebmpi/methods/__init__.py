"""The reconstruction methods, one module each, behind the interface in `base`."""

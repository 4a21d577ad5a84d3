"""Guarded HDF5, on which MDF files and receive chains rest."""

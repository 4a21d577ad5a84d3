"""Bruker ParaVision scan folders."""

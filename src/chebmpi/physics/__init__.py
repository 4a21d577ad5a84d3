"""Sequences, particles, magnetisation, mixing orders and grids."""

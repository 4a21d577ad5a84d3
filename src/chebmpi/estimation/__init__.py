"""Estimates from the data: the receive chain, the scanner's fields, the tracer, drift and motion."""

"""Linear maps from tracer to signal, each with its adjoint."""

"""Speed, memory and accuracy figures for the docs. Run ``python -m benchmarks`` in ``tests/``."""

"""Measurements: `python -m benchmarks` for speed and memory, `benchmarks.chaos` for loss."""

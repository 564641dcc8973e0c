"""Bounds by importance sampling, past what a mixture can hold. `evidence.py` has the equations."""

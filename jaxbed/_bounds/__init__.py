"""The ways to bound an EIG, each of the shape that `way.py` describes."""

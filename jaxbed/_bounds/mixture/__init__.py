"""Bounds from the outputs at prior nodes alone. `way.py` has the equations."""

"""Mesh files: reading them, and turning their cells into triangles in the plane."""

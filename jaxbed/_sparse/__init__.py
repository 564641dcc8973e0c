"""Sparse matrices: their storage, their order of elimination, and roots of large covariances."""

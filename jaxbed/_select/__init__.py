"""Choosing columns of a table of runs."""

"""Readers of tables, a file for each format, and the layout that they share."""

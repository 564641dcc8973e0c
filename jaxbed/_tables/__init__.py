"""Tables of runs: their cells, and what in them is a measurement. Knows nothing of files."""

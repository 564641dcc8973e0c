"""Writes the first Sobol direction numbers, which spares most runs the import of scipy.stats."""

from jaxbed._base.files import write_atomically
from jaxbed._nodes.sobol import MAX_POINTS, STORED_DIM, STORED_PATH, directions_from_scipy

BITS = (MAX_POINTS - 1).bit_length()
HEADER = """\
# Direction numbers of Joe and Kuo, "Constructing Sobol sequences with better two-dimensional
# projections", as SciPy has them. A row is a dimension, and number k counts in units of 2^-k.
# Written by scripts/build_sobol_directions.py.
"""

if __name__ == "__main__":
    rows = directions_from_scipy(STORED_DIM, BITS).T
    lines = (" ".join(str(int(v) >> (31 - k)) for k, v in enumerate(row)) for row in rows)
    write_atomically(STORED_PATH, HEADER + "\n".join(lines) + "\n")

"""Rebuild the generating vector that the package ships. Takes a minute or two."""

import numpy as np

from jaxbed._base.files import write_atomically
from jaxbed._nodes.construction import lattice_vector
from jaxbed._nodes.vectors import DEFAULT_PATH, DEFAULT_POINTS

DIM = 1024

if __name__ == "__main__":
    # Of 43 families tried on the paper's two problems, this one did best on both together: the
    # first ten or so coordinates count about alike, and the rest decay as 1/j².
    j = np.arange(1.0, DIM + 1)
    weights = 0.3 * (0.8 ** (j - 1) + 0.05 / j**2)
    vector = lattice_vector(DEFAULT_POINTS, DIM, weights=weights, smallest=2**4)
    header = [
        "# Built by scripts/build_default_vector.py: for 2^4 to 2^20 points.",
        f"{DIM} # dimensions",
        f"{DEFAULT_POINTS} # points",
    ]
    write_atomically(DEFAULT_PATH, "\n".join([*header, *map(str, vector), ""]))

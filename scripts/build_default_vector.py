"""Rebuild the generating vector that the package ships. Takes a few minutes."""

from jaxbed._base.files import write_atomically
from jaxbed._nodes.construction import lattice_vector
from jaxbed._nodes.vectors import DEFAULT_PATH, DEFAULT_POINTS

DIM = 1024

if __name__ == "__main__":
    vector = lattice_vector(DEFAULT_POINTS, DIM, smallest=2**4)
    header = [
        "# Built by scripts/build_default_vector.py: product weights 1/j^2, 2^4 to 2^20 points.",
        f"{DIM} # dimensions",
        f"{DEFAULT_POINTS} # points",
    ]
    write_atomically(DEFAULT_PATH, "\n".join([*header, *map(str, vector), ""]))

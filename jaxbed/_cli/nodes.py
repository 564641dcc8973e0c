"""`jaxbed nodes`."""

import sys
from pathlib import Path

import jax
import numpy as np

from .._io.results import FORMAT, as_csv, as_json
from .._nodes.stream import Stream
from .._problem.priors.posterior import observations
from .._tables.cells import check_size
from .inputs import read_prior
from .options import Common
from .output import write


def run(path: Path, count: int, replicates: int, common: Common) -> None:
    each = 2 ** (max(count // replicates, 1).bit_length() - 1)
    if each * replicates != count:
        raise ValueError(
            f"Each of the {replicates} replicates needs a power of two of the {count} sets. "
            f"Use -n {each * replicates} or {2 * each * replicates}."
        )
    names, prior = read_prior(path)
    check_size(count * len(names))
    if observations(prior):
        raise ValueError("A posterior's nodes have weights. Use its prior.points in Python.")
    w = Stream(prior.dim, np.random.default_rng(common.seed), replicates).take(count)
    points = np.asarray(jax.jit(jax.vmap(lambda w: prior.from_latent(w)))(w)).tolist()
    # Replicates take turns, so that any leading part of the file is balanced too.
    members = [f"rep{row % replicates}_{row // replicates}" for row in range(count)]
    rows = ([member, *point] for member, point in zip(members, points, strict=True))
    text = as_csv([["member", *names], *rows])
    if common.json:
        fields = {"seed": common.seed, "names": names, "members": members, "points": points}
        sys.stdout.write(as_json({"format": FORMAT, "kind": "nodes", **fields}))
    elif common.out is None:
        sys.stdout.write(text)
    write(common, {"nodes.csv": text})

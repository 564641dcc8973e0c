"""What the results of a sweep rest on, beside its problem file and the file that this names."""

import contextlib
import glob
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.arrays import as_design
from .._io import schema
from .._io.problem_file import Study
from .._runtime.simulation.fingerprint import fingerprint
from .._runtime.simulator import Simulator
from .._runtime.tracing import trace, trace_noise
from .._search.spaces import as_chart


def _listed_files(study: Study) -> Iterator[Path]:
    assert study.spec.batch is not None
    folder = study.path.parent
    for pattern in (one.replace("\\", "/") for one in study.spec.batch.depends_on):
        names = (
            [pattern]
            if (folder / pattern).exists()
            else glob.glob(pattern, root_dir=folder, recursive=True)
        )
        paths = [folder / name for name in sorted(names)]
        files = [
            file for path in paths for file in (path, *sorted(path.rglob("*"))) if file.is_file()
        ]
        if not files:
            raise ValueError(f"{study.path}: depends_on has {pattern!r}, which matches no file.")
        yield from files


def _some_design(study: Study) -> Any:
    batch = study.spec.batch
    assert batch is not None
    if batch.designs:
        first = batch.designs[0]
        return study.designs.of_batch(first) if study.spec.design else as_design(first)
    if not (batch.counts or study.designs.places):
        return as_design(study.designs.to_score())
    chart = as_chart(study.designs.space(batch.counts[0] if batch.counts else None), study.mesh)
    return as_design(chart.decode(np.full(chart.size, 0.5)))


def _python_model(study: Study) -> Iterator[bytes]:
    """What it computes, with every number that it took from its imports and its data."""
    problem = study.problem
    arrays = [leaf for leaf in jax.tree.leaves(problem) if eqx.is_array(leaf)]
    yield fingerprint(arrays).digest.encode()
    if isinstance(problem.forward, Simulator):
        yield fingerprint((problem.forward.function, problem.forward.version)).digest.encode()
    # A design that does not suit the model is the failure of its own job.
    with contextlib.suppress(Exception):
        design = _some_design(study)
        for program in (
            trace(problem.forward, problem.prior, design),
            trace_noise(problem.noise, design),
        ):
            yield program.digest.encode() if program else b""


def inputs_digest(study: Study) -> str:
    """The same in every process of a distributed run, which must agree on what is done."""
    digest = hashlib.sha256()
    for path in _listed_files(study):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    if isinstance(study.spec.model, schema.Python):
        digest.update(b"".join(_python_model(study)))
    named = [getattr(spec, "function", None) for spec in study.spec.forecasts]
    for name in filter(None, [study.spec.search.constraint, *named]):
        digest.update(fingerprint(study.function(name)).digest.encode())
    found = np.frombuffer(digest.digest(), np.uint8)
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        found = np.asarray(multihost_utils.broadcast_one_to_all(found), np.uint8)
    return found.tobytes().hex()

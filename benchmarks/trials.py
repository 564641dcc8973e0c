"""Trials of long benchmarks, kept in `out/` under a hash of the code, so that a run resumes."""

import ast
import functools
import hashlib
import json
import os

from benchmarks import ROOT
from jaxbed._base.files import write_atomically


def seeds(count):
    """`JAXBED_SEEDS` lowers the count, which each table states."""
    return range(min(count, int(os.environ.get("JAXBED_SEEDS", count))))


@functools.cache
def _folder():
    """Comments change no trial, and nor does what reads files or shows results."""
    patterns = ("jaxbed/**/*.py", "tests/generated/*.py", "tests/few_runs.py")
    sources = [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]
    counted = (
        path for path in sources if not {"_cli", "_io", "plot"} & set(path.relative_to(ROOT).parts)
    )
    trees = "".join(ast.dump(ast.parse(path.read_bytes())) for path in counted)
    digest = hashlib.sha256(trees.encode()).hexdigest()
    return ROOT / "out" / f"trials-{digest[:12]}"


def kept(name, compute):
    """What `compute()` gives, which JSON must be able to hold."""
    path = _folder() / f"{name}.json"
    if not path.exists():
        write_atomically(path, json.dumps(compute()))
    return json.loads(path.read_text())

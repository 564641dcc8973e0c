"""Measurements beside the peers. `python -m benchmarks [NAME ...]` rewrites the docs' tables."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The oracles, the known answers and the mesh generator are shared with the tests and scripts.
sys.path += [str(ROOT / "tests"), str(ROOT / "scripts")]
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAXBED_PROGRESS", "0")

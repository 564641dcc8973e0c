"""Measurements beside the peers. `python -m benchmarks [NAME ...]` rewrites the docs' tables."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The oracles and the problems with known answers are shared with the tests.
sys.path.append(str(ROOT / "tests"))
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAXBED_PROGRESS", "0")

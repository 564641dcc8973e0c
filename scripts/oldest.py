"""Prints the oldest release of each dependency that pyproject.toml allows, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
print("\n".join(own.replace(">=", "==") for own in project["project"]["dependencies"]))

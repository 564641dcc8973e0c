"""`jaxbed init`."""

import shlex
from pathlib import Path

from .._base.files import write_atomically
from .._base.text import printable


def run(name: str) -> None:
    if not Path(name).name.strip(". "):
        raise ValueError(f"{name!r} is no name for a file. Try `jaxbed init study`.")
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    if path.exists():
        raise ValueError(f"{path} exists, and is left as it is. Choose another name.")
    write_atomically(path, Path(__file__).with_name("starter.toml").read_text("utf-8"))
    print(printable(f"Wrote {path}. Next: jaxbed place {shlex.quote(str(path))} --out results"))

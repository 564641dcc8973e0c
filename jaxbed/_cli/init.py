"""`jaxbed init`."""

import shlex
from pathlib import Path

from .._base.files import write_atomically
from .._base.text import printable

# Each example's problem file, and then the files that it names.
EXAMPLES = {
    "aquifer": ("aquifer.toml", "aquifer.msh"),
    "pumping_test": ("pumping_test.toml",),
    "plume": ("plume.toml",),
    "two_aquifers": ("two_aquifers.toml",),
    "bracket": ("bracket.toml", "bracket.msh"),
    "catchment": (
        "catchment.toml",
        *(f"catchment/{name}.geojson" for name in ("basin", "geology", "roads", "streams")),
        *(f"catchment/{name}.csv" for name in ("heads", "stream_levels")),
    ),
}


def _example_file(name: str) -> bytes:
    """A wheel holds the examples beside this file, and a checkout at its top."""
    packed = Path(__file__).with_name("examples") / name
    return (
        packed if packed.exists() else Path(__file__).parents[2] / "examples" / name
    ).read_bytes()


def run(name: str, example: str | None) -> None:
    if not Path(name).name.strip(". "):
        raise ValueError(f"{name!r} is no name for a file. Try `jaxbed init study`.")
    if example is not None and example not in EXAMPLES:
        raise ValueError(f"There is no example {example!r}. Choose from {', '.join(EXAMPLES)}.")
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    if path.exists():
        raise ValueError(f"{path} exists, and is left as it is. Choose another name.")
    if example is None:
        files = {path: Path(__file__).with_name("starter.toml").read_bytes()}
    else:
        first, *others = EXAMPLES[example]
        files = {path.parent / other: _example_file(other) for other in others}
        files[path] = _example_file(first)
    for target, content in files.items():
        if target.exists() and target.read_bytes() != content:
            raise ValueError(f"{target} exists, and is left as it is. Start in another folder.")
    for target, content in files.items():
        write_atomically(target, content)
    written = ", ".join(map(str, reversed(files)))
    print(printable(f"Wrote {written}. Next: jaxbed place {shlex.quote(str(path))} --out results"))
    if example is None:
        print(f"For a worked case instead, add --example with one of {', '.join(EXAMPLES)}.")

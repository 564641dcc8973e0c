import importlib
import re
import subprocess
import sys

from benchmarks import ROOT
from jaxbed._base.files import write_atomically

SPEED = [
    "headline",
    "aquifer",
    "readings",
    "emulator",
    "solves",
    "solids",
    "transient",
    "calls",
    "kernels",
    "time_to_error",
    "other_data",
    "loop",
    "search",
    "scaling",
    "selection",
    "worth",
    "many",
    "reading",
]
ACCURACY = [
    "generated",
    "calibration",
    "uncertainty",
    "emulator_calibration",
    "nodes",
    "placement",
    "studies",
    "adaptive",
    "fits",
]


def publish(name, text):
    """Replace what stands between the benchmark's two markers in the docs."""
    print(text, flush=True)
    block = re.compile(f"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        if block.search(old := page.read_text()):
            write_atomically(page, block.sub(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", old))


def main(names):
    if unknown := set(names) - {*SPEED, *ACCURACY}:
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from {', '.join(SPEED + ACCURACY)}.")
    if len(names) == 1:
        publish(names[0], importlib.import_module(f"benchmarks.{names[0]}").run())
        return
    # A process each, so that one's caches and idle threads do not touch the next.
    for name in names or SPEED:
        subprocess.run([sys.executable, "-m", "benchmarks", name], check=True, cwd=ROOT)


if __name__ == "__main__":
    main(sys.argv[1:])

"""The memory and time that a table takes to read, and how soon one that is too large is refused."""

import resource
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import savemat

import jaxbed as jb
from benchmarks.measure import alone, peak_mib, table, timed

WIDTH, BLOCK = 1000, 100
VALUES = np.random.default_rng(0).normal(size=(BLOCK, WIDTH))
NAMES = [f"h{k}" for k in range(WIDTH)]


def text(path, rows, separator, spelling="%.9g"):
    block = [separator.join(spelling % value for value in row) for row in VALUES]
    with path.open("w") as file:
        print(separator.join(["run", *NAMES]), file=file)
        file.writelines(f"r{k}{separator}{block[k % BLOCK]}\n" for k in range(rows))


def workbook(path, rows):
    """Written as XML, since openpyxl would take minutes."""
    small = path.with_name("small.xlsx")
    pd.DataFrame(VALUES[:2]).to_excel(small)
    cells = ["".join(f"<c><v>{value:.4g}</v></c>" for value in row) for row in VALUES]
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = "".join(f"<row>{cells[k % BLOCK]}</row>" for k in range(rows))
    with (
        zipfile.ZipFile(small) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            own = f'<worksheet xmlns="{space}"><sheetData>{sheet}</sheetData></worksheet>'
            new.writestr(name, own if "worksheets/" in name else old.read(name))


def pest(path, rows):
    lengths = np.array([0, -WIDTH, -WIDTH, *map(len, NAMES)], "<i4")
    with path.open("wb") as file:
        file.write(lengths.tobytes() + "".join(NAMES).encode())
        file.writelines(b"\6\0\0\0%6d" % k + VALUES[k % BLOCK].tobytes() for k in range(rows))


def tiled(rows):
    return np.tile(VALUES, (rows // BLOCK, 1))


# A file's name, how to write it, the rows at the limit, and how pandas reads it.
FORMATS = {
    "commas.csv": (lambda path, rows: text(path, rows, ","), 49_900, pd.read_csv),
    "spaces.txt": (
        lambda path, rows: text(path, rows, " "),
        49_900,
        lambda path: pd.read_csv(path, sep=r"\s+"),
    ),
    "runs.xlsx": (workbook, 4_900, None),
    "runs.parquet": (
        lambda path, rows: pd.DataFrame(tiled(rows), columns=NAMES).to_parquet(path),
        49_900,
        pd.read_parquet,
    ),
    "runs.npz": (lambda path, rows: np.savez(path, tiled(rows)), 49_900, None),
    "runs.mat": (lambda path, rows: savemat(path, {"Y": tiled(rows)}), 49_900, None),
    "pest.bin": (pest, 49_900, None),
}


def read(path):
    """The seconds, and the growth of the process in units of the array."""
    jb.read_table(Path(path).with_name(f"tiny-{Path(path).name}"))
    before = peak_mib()
    seconds, found = timed(lambda: jb.read_table(path))
    return seconds, (peak_mib() - before) * 2**20 / found.values.nbytes


def by_pandas(path):
    return timed(lambda: FORMATS[Path(path).name][2](path))[0]


def refuse(path):
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)

    def attempt():
        try:
            jb.read_table(path)
        except ValueError as error:
            assert "limit" in str(error), error
            return
        raise AssertionError(f"{path} was read")

    return timed(attempt)[0]


def row(name, folder):
    (write, rows, peer), path = FORMATS[name], folder / name
    write(folder / f"tiny-{name}", BLOCK)
    write(path, rows // 10 // BLOCK * BLOCK)
    (tenth, _), _ = alone(read, str(path))
    write(path, rows)
    (seconds, memory), _ = alone(read, str(path))
    ratio = f"{seconds / alone(by_pandas, str(path))[0]:.1f}" if peer else ""
    write(path, int(round(1.1 * rows, -2)))
    refusal = alone(refuse, str(path))[0]
    path.unlink()
    growth = seconds / rows / (tenth / (rows // 10 // BLOCK * BLOCK))
    return [
        f"`{name}`",
        f"{rows * WIDTH / 1e6:.1f}",
        f"{memory:.1f}",
        f"{seconds:.1f}",
        f"{growth:.1f}",
        ratio,
        f"{refusal:.1f}",
    ]


def run():
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(name, Path(folder)) for name in FORMATS]
    header = [
        "file",
        "million cells",
        "memory ÷ array",
        "seconds",
        "a cell's time ÷ that at a tenth",
        "time ÷ pandas'",
        "s to refuse 10% more",
    ]
    return table(header, rows)

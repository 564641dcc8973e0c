"""Which reader a file needs, by its first bytes or its name; and what to do about the others."""

import re
import zipfile
from pathlib import Path

from ..._base.files import check_file
from .reading import MAX_BYTES

_READ = {
    "workbook": ".xlsx .xlsm",
    "numpy": ".npy .npz",
    "matlab": ".mat",
    "parquet": ".parquet .pq",
    "pest": ".jcb .jco .bin",
    "netcdf": ".nc .nc4 .cdf",
}
# A name, the first bytes, the suffixes, and a way that works.
_OTHERS = [
    ("a MATLAB 7.3 file", rb"MATLAB 7\.3", "", "Save it again with save(FILE, 'Y', '-v7')"),
    ("a netCDF file of format 5", rb"CDF\x05", "", "Convert it by nccopy -k nc4 FILE runs.nc"),
    (
        "an HDF5 file",
        rb"\x89HDF",
        ".h5 .hdf5 .hdf .jld2",
        'Take the array out by numpy.save("runs.npy", h5py.File(FILE)[NAME])',
    ),
    (
        "a PEST control file",
        rb"(?i)pcf\s",
        ".pst",
        "Add its --jacobian; or give it as --noise-table, with an ensemble such as CASE.0.obs.csv",
    ),
    ("an old Excel workbook", rb"\xd0\xcf\x11\xe0", ".xlsb", "Save it as xlsx, without a password"),
    ("a spreadsheet of another kind", None, ".ods .numbers", "Save it as xlsx or CSV"),
    (
        "a pickle, which could run code and is never loaded",
        rb"\x80[\x02-\x05]",
        ".pkl .pickle .joblib .pt .pth",
        "Load it yourself if you trust it, and save it by numpy.save or DataFrame.to_csv",
    ),
    ("an R data file", rb"RD[AX][23]\n", ".rds .rdata .rda", "Save it in R by write.csv"),
    (
        "an Arrow or Feather file",
        rb"ARROW1|FEA1",
        ".feather .arrow",
        'Convert it by pandas.read_feather(FILE).to_parquet("runs.parquet")',
    ),
    (
        "a file of Stata, SPSS or SAS",
        rb"<stata_dta>|\$FL[23]",
        ".dta .sav .sas7bdat .xpt",
        "Export it as CSV",
    ),
    ("a database", rb"SQLite format", ".sqlite .db .gpkg .dbf .mdb", "Export the table as CSV"),
    (
        "the output of one MODFLOW run",
        None,
        ".hds .hed .cbc .ucn .ddn",
        "Read each run with flopy, and save a row for each by numpy.save",
    ),
    ("a mesh", rb"\$MeshFormat|# vtk", ".msh .vtu .vtk", "Name it as `mesh` in a problem file"),
    (
        "GeoJSON, which holds shapes and no runs",
        None,
        ".geojson",
        "Write the places as a CSV of name, x and y for --candidates",
    ),
    (
        "JSON",
        rb'\s*(\{\s*"|\[\s*[\[{])',
        ".json .jsonl",
        'Convert it by pandas.read_json(FILE).to_csv("runs.csv")',
    ),
    ("XML or HTML", rb"(?i)\s*<(\?xml|!doctype|html)", ".xml .html", "Save the table as CSV"),
    (
        "a document or a picture",
        rb"%PDF|\x89PNG|\xff\xd8\xff",
        ".docx .tif",
        "Save the table as CSV",
    ),
    (
        "a compressed archive",
        rb"\x1f\x8b|BZh\d|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|PK\x03\x04",
        ".tar",
        "Unpack it first",
    ),
]


def _by_content(path: Path, start: bytes) -> str | None:
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return "workbook"
        return "numpy" if names and all(name.endswith(".npy") for name in names) else None
    marks = {b"\x93NUMPY": "numpy", b"PAR1\x15": "parquet", b"MATLAB 5.0": "matlab"}
    marks |= {b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}
    # netCDF-4 is HDF5 that keeps to some rules, so only its name tells.
    if start.startswith(b"\x89HDF") and path.suffix.lower() in _READ["netcdf"].split():
        return "netcdf"
    return next((kind for mark, kind in marks.items() if start.startswith(mark)), None)


def format_of(path: Path) -> str:
    """One of `_READ`, or "text". Any other format that is known gets an error that names it."""
    check_file(path, MAX_BYTES)
    with path.open("rb") as file:
        start, suffix = file.read(256), path.suffix.lower()
    if kind := _by_content(path, start):
        return kind
    by_suffix = next((kind for kind, own in _READ.items() if suffix in own.split()), None)
    named = [other for other in _OTHERS if suffix in other[2].split()]
    marked = [other for other in _OTHERS if other[1] and re.match(other[1], start)]
    # PEST's files have no mark, and a cut xlsx or npz is better called that than an archive.
    if by_suffix == "pest" or (by_suffix and start.startswith(b"PK")):
        marked = []
    for name, _, _, remedy in (*named, *marked):
        raise ValueError(f"{path} is {name}, and cannot be read as a table of runs. {remedy}.")
    return by_suffix or "text"

"""Arrays of NumPy and of MATLAB."""

import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..._base.text import listed
from ..._tables.cells import Cells, check_size
from ..._tables.columns import Sheet
from ..._tables.frames import from_columns, rounding_of
from .reading import MAX_BYTES, Reading

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


class _Stored(NamedTuple):
    """What is known of an array before it is loaded."""

    shape: tuple[int, ...]
    is_numeric: bool
    fields: int = 0


def _from_matrix(path: Path, array: np.ndarray, names: Any, reading: Reading) -> Sheet:
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{path} holds {array.dtype} values. Give real numbers.")
    values = np.asarray(array.T if reading.transpose else array, float)
    cells, eps = Cells.of_numbers(values), rounding_of(array.dtype)
    if names is not None:
        if len(names) != cells.width:
            raise ValueError(
                f"{path} has {len(names)} names for {cells.width} columns. Check whether it should "
                "be transposed."
            )
        return Sheet(names, cells, eps=eps, facts=("The names are in the array 'names'.",))
    if reading.header:
        return Sheet(cells[0].texts(), cells[1:], eps=eps, facts=("The names are the first row.",))
    fact = "There are no names: columns go by their index, from 0."
    return Sheet(range(cells.width), cells, eps=eps, facts=(fact,))


def _sheet(
    path: Path, stored: dict[str, _Stored], load: Callable[[str], Any], reading: Reading
) -> Sheet:
    """One matrix, with its `names` if there are any; or vectors of one length, as columns."""
    asked = {name: one for name, one in stored.items() if reading.sheet in (None, name)}
    matrices = [
        name
        for name, one in asked.items()
        if (len(one.shape) == 2 and one.is_numeric) or one.fields
    ]
    shapes = {one.shape for one in asked.values()}
    if not matrices and len(shapes) == 1 and len(shape := shapes.pop()) == 1:
        check_size(len(asked) * shape[0])
        return from_columns([name or 0 for name in asked], map(load, asked))
    if len(matrices) != 1:
        held = ", ".join(
            f"{name or 'an array'} of shape {one.shape}" for name, one in stored.items()
        )
        remedy = "Give one matrix of numbers, or name it with --sheet"
        if not matrices and any(len(one.shape) > 2 for one in asked.values()):
            remedy = "With the runs along its first axis, save array.reshape(len(array), -1)"
        raise ValueError(f"{path} holds {held or 'nothing'}. {remedy}.")
    (name,) = matrices
    check_size(math.prod(stored[name].shape) * max(stored[name].fields, 1))
    if (array := load(name)).dtype.names:
        return from_columns(array.dtype.names, (array[field] for field in array.dtype.names))
    names = None
    if "names" in stored and name != "names":
        check_size(math.prod(stored["names"].shape))
        names = [text.strip() for text in np.ravel(load("names")).astype(str).tolist()]
    return _from_matrix(path, array, names, reading)


def _numpy_header(file: IO[bytes]) -> tuple[_Stored, bool]:
    """Also whether it holds pickled objects."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return _Stored(shape, dtype.kind in "fiubc", len(dtype.names or ())), dtype.hasobject


def read_numpy(path: Path, reading: Reading) -> Sheet:
    def opened(name: str) -> IO[bytes]:
        if not name:
            return path.open("rb")
        with zipfile.ZipFile(path) as archive:
            return archive.open(f"{name}.npy")

    def guarded(read: Callable[[IO[bytes]], Any], name: str) -> Any:
        try:
            with opened(name) as file:
                return read(file)
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} cannot be read as arrays of NumPy ({error!s:.100}). Save it again with "
                "numpy.save."
            ) from None

    def load(name: str) -> np.ndarray:
        if headers[name][1]:
            raise ValueError(
                f"{path}: {name or 'the array'!r} holds pickled objects, which are never loaded. "
                "Save names as numpy.array(names, dtype=str), and values with dtype=float."
            )
        return guarded(lambda file: np.lib.format.read_array(file, allow_pickle=False), name)

    names = [""]
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
                raise ValueError(
                    f"{path} unpacks to more than the limit of 1 GiB. Keep less in it."
                )
    headers = {name: guarded(_numpy_header, name) for name in names}
    # A pickled matrix counts as one, so that it gets the message of `load`.
    stored = {
        name: one._replace(is_numeric=one.is_numeric or (is_pickled and name != "names"))
        for name, (one, is_pickled) in headers.items()
    }
    return _sheet(path, stored, load, reading)


def read_matlab(path: Path, reading: Reading) -> Sheet:
    from scipy import io

    def guarded(read: Callable[..., Any], **options: Any) -> Any:
        try:
            return read(path, **options)
        # On a damaged file SciPy fails with whatever its parser happens to meet.
        except Exception as error:
            raise ValueError(
                f"{path} cannot be read as a MATLAB file ({error!s:.100}). Save a plain matrix by "
                "save(FILE, 'Y', '-v7'), or a table by writetable."
            ) from None

    def load(name: str) -> np.ndarray:
        array = guarded(io.loadmat, variable_names=[name])[name]
        if array.dtype == object:  # a cell array of names
            return np.array(["".join(map(str, np.ravel(cell))) for cell in array.ravel()])
        array = array.toarray() if hasattr(array, "toarray") else array
        return array.ravel() if len(stored[name].shape) == 1 else array

    found = guarded(io.whosmat)
    # MATLAB has no vectors or scalars, only thin matrices.
    stored = {
        name: _Stored(tuple(size for size in shape if size != 1), kind.startswith(_MATLAB_NUMBERS))
        for name, shape, kind in found
        if name == "names" or (kind.startswith(_MATLAB_NUMBERS) and math.prod(shape) > 1)
    }
    if not stored:
        raise ValueError(
            f"{path} holds no matrix, only "
            f"{listed(f'{name} ({kind})' for name, _, kind in found)}. Save a plain matrix by "
            "save(FILE, 'Y'), or a table by writetable."
        )
    return _sheet(path, stored, load, reading)

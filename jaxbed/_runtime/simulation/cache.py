"""Finished runs on disk, one file each.

    runs-v2/<hash of the model and x>.npy     the outputs
    runs-v2/<hash of the model>.varies        the model gave two answers for one x
    runs-v2/<its older hash>.v1               the model that the runs of that hash belong to
    runs-v1/<older hash of the model and x>.npy   read, and never written

The older hash is blind to some edits. So its runs go to the first model that claims them, and to
no later one.
"""

import contextlib
import hashlib
import io
from pathlib import Path

import numpy as np

from ..._base.files import write_atomically

FORMAT, OLDER_FORMAT = "runs-v2", "runs-v1"


def store(path: Path | None, outputs: np.ndarray) -> None:
    """A failed run is not kept, so that it is tried again. Another host may not see the folder."""
    if (
        path is not None
        and path.parent.is_dir()
        and not path.exists()
        and np.isfinite(outputs).all()
    ):
        buffer = io.BytesIO()
        np.save(buffer, outputs, allow_pickle=False)
        write_atomically(path, buffer.getvalue())


def _load_all(paths: dict[int, Path]) -> dict[int, np.ndarray]:
    runs = {}
    for row, path in paths.items():
        with contextlib.suppress(OSError, ValueError, EOFError):
            runs[row] = np.load(path, allow_pickle=False)
    return runs


def _path(folder: Path, digest: str, x: np.ndarray) -> Path:
    return folder / f"{hashlib.sha256(digest.encode() + x.astype('<f8').tobytes()).hexdigest()}.npy"


class Cache:
    """Of one model at one design."""

    def __init__(self, root: Path, digest: str) -> None:
        self.folder, self.older, self.digest = root / FORMAT, root / OLDER_FORMAT, digest
        self.folder.mkdir(parents=True, exist_ok=True)

    def path(self, x: np.ndarray) -> Path:
        return _path(self.folder, self.digest, x)

    def runs(self, points: np.ndarray) -> dict[int, np.ndarray]:
        """By row. A file that is damaged is removed, so that its run can be stored again."""
        paths = {row: self.path(x) for row, x in enumerate(points)}
        runs = _load_all(paths)
        for row in paths.keys() - runs.keys():
            if paths[row].exists() and not _load_all({row: paths[row]}):
                paths[row].unlink(missing_ok=True)
        return runs

    def older_runs(self, points: dict[int, np.ndarray], older_digest: str) -> dict[int, np.ndarray]:
        return _load_all({row: _path(self.older, older_digest, x) for row, x in points.items()})

    def owner(self, older_digest: str) -> str | None:
        """The digest of the model that has claimed those runs; "" if they proved to be stale."""
        path = self.folder / f"{older_digest}.v1"
        return path.read_text() if path.exists() else None

    def set_owner(self, older_digest: str, digest: str) -> None:
        write_atomically(self.folder / f"{older_digest}.v1", digest)

    @property
    def variation(self) -> str | None:
        path = self.folder / f"{self.digest}.varies"
        return path.read_text("utf-8") if path.exists() else None

    def set_variation(self, message: str) -> None:
        write_atomically(self.folder / f"{self.digest}.varies", message)

"""How the commands compile, and the folder in which they keep compiled code.

JAX writes an entry in place and never replaces one. So an entry that a full disk or a killed job
has cut short would be compiled again by every later command, and the folder would only grow.
"""

import contextlib
import importlib.metadata
import importlib.util
import os
import zlib
from pathlib import Path

# An entry takes some tens of kilobytes, and a study some tens of entries.
MOST_BYTES = 2**30
# JAX names an entry by its program and a SHA-256 digest.
_ENTRIES = "*-" + "[0-9a-f]" * 64 + "-cache"
# The time of this file is that of the last check.
_CHECKED = ".jaxbed-checked"
_FEWER_PASSES = "--xla_llvm_disable_expensive_passes=true"
_QUICK = {"0.10": f"{_FEWER_PASSES} --xla_cpu_use_fusion_emitters=false", "0.12": _FEWER_PASSES}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def favour_quick_compilation() -> None:
    """On a CPU these flags halve the compiling, and the programs run no slower.

    XLA ends the process at a flag that it does not know, so they are only for releases that do.
    """
    release = importlib.metadata.version("jaxlib").rsplit(".", 1)[0]
    if release in _QUICK and not importlib.util.find_spec("jax_plugins"):
        os.environ.setdefault("XLA_FLAGS", _QUICK[release])


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and else with zlib."""
    if not entry.startswith(_ZSTANDARD):
        with contextlib.suppress(zlib.error):
            return bool(zlib.decompress(entry))
        return False
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            library = importlib.import_module(name)
            with contextlib.suppress(library.ZstdError):
                return bool(library.decompress(entry))
            return False
    # It is for another installation to judge.
    return True


def tidy(folder: Path, most_bytes: float) -> None:
    """Deletes the damaged entries, and then those that were read longest ago."""
    stamp = folder / _CHECKED
    # The cache only saves time, so nothing that goes wrong in it may stop a command.
    with contextlib.suppress(OSError):
        checked, kept = stamp.stat().st_mtime_ns if stamp.exists() else 0, []
        stamp.touch()
        for path in folder.glob(_ENTRIES):
            with contextlib.suppress(OSError):
                status = path.stat()
                if status.st_ctime_ns >= checked and not _is_whole(path.read_bytes()):
                    path.unlink()
                else:
                    kept.append((max(status.st_atime, status.st_mtime), status.st_size, path))
        for _, size, path in sorted(kept, reverse=True):
            if (most_bytes := most_bytes - size) < 0:
                path.unlink(missing_ok=True)


def folder() -> Path | None:
    """Ours, tidied. None if the user has named one, whose size is theirs to limit."""
    if (named := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        if named:
            tidy(Path(named), float("inf"))
        return None
    with contextlib.suppress(OSError, RuntimeError):
        own = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxbed"
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        tidy(own, MOST_BYTES)
        return own
    return None

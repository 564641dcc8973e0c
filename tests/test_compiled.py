"""The commands' cache of compiled code, on entries that JAX itself has written."""

import os
import zlib

import pytest
from commands import output_of, spawn

from jaxbed._cli import compiled

COMMAND = """
from jaxbed._cli.process import start
start(None)
import jax
for function in (jax.numpy.sin, jax.numpy.cos, jax.numpy.tan, jax.numpy.exp):
    jax.jit(function)(1.0)
"""


def test_damaged_entries_are_made_again(tmp_path):
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    output_of(spawn("-c", COMMAND, env=environment))
    whole, *others = sorted(tmp_path.glob("jaxbed/*-cache"))
    written, entry = whole.stat().st_mtime_ns, whole.read_bytes()
    damaged = dict(zip(others, [b"", entry[:-20], entry[::-1]], strict=True))
    for path, content in damaged.items():
        path.write_bytes(content)
    output_of(spawn("-c", COMMAND, env=environment))
    assert whole.stat().st_mtime_ns == written
    assert all(compiled._is_whole(path.read_bytes()) for path in damaged)
    assert not any(path.read_bytes() == content for path, content in damaged.items())


@pytest.mark.parametrize(("is_ours", "left"), [(True, "bd"), (False, "abcd")])
def test_only_our_folder_is_kept_to_its_size(is_ours, left, tmp_path, monkeypatch):
    (folder := tmp_path / "jaxbed").mkdir()
    (notes := folder / "my-cache").write_text("not JAX's")
    for name, read in zip("abcd", [1, 4, 2, 3], strict=True):
        (path := folder / f"{name}-{'0' * 64}-cache").write_bytes(entry := zlib.compress(b"code"))
        os.utime(path, (read, 0))
    monkeypatch.setattr(compiled, "MOST_BYTES", 2.5 * len(entry))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    if is_ours:
        monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert compiled.folder() == (folder if is_ours else None)
    assert "".join(sorted(path.name[0] for path in folder.glob("?-*"))) == left
    assert notes.exists()

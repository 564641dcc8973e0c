"""Finished pieces of a long run, one file each."""

import contextlib
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._base.files import write_atomically
from .results import FORMAT, as_json, read_record


class Checkpoints:
    """`settings` and the content of `files` identify the run. Without a folder nothing is kept.

    `inputs` is a digest of what else the pieces rest on. Those made from other inputs are `stale`:
    they are done again.

    All is read at the start, so that the processes of a distributed run agree on what is done.
    """

    def __init__(
        self,
        out: Path | None,
        settings: Any,
        files: Iterable[Path] = (),
        *,
        inputs: str | None = None,
        writer: bool = True,
    ) -> None:
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
        for path in files:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        self.run, self.done = digest.hexdigest(), dict[str, Any]()
        self.inputs, self.stale = inputs, 0
        self.folder = out / "checkpoints" if out and writer else None
        for path in sorted((out / "checkpoints").glob("*.json")) if out else ():
            stored: dict[str, Any] = {}
            # Only outside damage leaves a file that is not JSON, and its piece is done again.
            with contextlib.suppress(json.JSONDecodeError, UnicodeError):
                stored = json.loads(path.read_bytes()) and read_record(path)
            if stored and stored.get("run") != self.run:
                raise ValueError(
                    f"{out} holds checkpoints of another sweep: the file, the seed or the settings "
                    "differ. Give a new --out folder, or delete that one."
                )
            if inputs and stored.get("inputs") not in (None, inputs):
                self.stale += 1
            elif "value" in stored:
                self.done[path.stem] = stored["value"]

    def keep(self, name: str, value: Any) -> None:
        identity = {"run": self.run} | ({"inputs": self.inputs} if self.inputs else {})
        text = as_json({"format": FORMAT, "kind": "checkpoint", **identity, "value": value})
        self.done[name] = json.loads(text)["value"]
        if self.folder is not None:
            write_atomically(self.folder / f"{name}.json", text)

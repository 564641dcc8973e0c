"""Reading text as people save it, and writing files atomically."""

import codecs
import os
import uuid
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


# Marks a user's own Python file, so that an error raised in it is reported as bad input.
USER_MODULE = "__jaxbed_model__"
# Files being written, for whoever must end the process without unwinding it.
PARTIAL: set[Path] = set()


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    if (size := path.stat().st_size) > limit:
        raise ValueError(
            f"{path} has {size / 2**20:,.0f} MiB, and the limit for such a file is "
            f"{limit / 2**20:,.0f} MiB. Give a smaller one."
        )


def _decodes(path: Path, encoding: str) -> bool:
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
        with path.open("rb") as file:
            while piece := file.read(2**22):
                decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def encoding_of(path: Path, stated: str | None = None) -> tuple[str, bool]:
    """Also whether that is a guess: bytes that are not Unicode are read as Windows-1252.

    One flag serves all files of a command, so a file that is plainly Unicode is read as that.
    """
    with path.open("rb") as file:
        start = file.read(200)
    names = [name for mark, name in _MARKS if start.startswith(mark)][:1]
    if not names and (odd := start[1::2].count(0)) != (even := start[::2].count(0)):
        is_wide = min(odd, even) == 0 and 4 * max(odd, even) > len(start)
        names = ["utf-16-le" if odd else "utf-16-be"] if is_wide else []
    if not names:
        names = ["utf-8", stated or "cp1252"]
    if stated is not None:
        try:
            "a".encode(stated)
        except LookupError:
            raise ValueError(f"Unknown encoding {stated!r}. Try utf-8 or cp1252.") from None
        if names[0] == "utf-8" and b"\0" in start:
            names = [stated]
    if found := next((name for name in names if _decodes(path, name)), None):
        return found, stated is None and found == "cp1252"
    if b"\0" in start:
        raise ValueError(f"{path} is not text, nor a binary format that is known. Save it as text.")
    raise ValueError(
        f"{path} is not text in {stated or 'a known encoding'}. Save it as UTF-8, or for a table "
        "name its code page with --encoding."
    )


def open_text(path: Path, encoding: str) -> TextIO:
    """With line ends as `\\n`, and past any byte-order marks."""
    with path.open(encoding=encoding) as file:
        start = file.read(4)
    opened = path.open(encoding=encoding)
    opened.read(len(start) - len(start.lstrip("\ufeff")))
    return opened


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    check_file(path, limit)
    with open_text(path, encoding_of(path, encoding)[0]) as file:
        return file.read().rstrip("\x1a")


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader, or a later run, finds the old file or the new one and never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    PARTIAL.add(partial)
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
        PARTIAL.discard(partial)

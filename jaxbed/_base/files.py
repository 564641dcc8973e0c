"""Reading text as people save it, and writing files atomically."""

import codecs
import os
import uuid
from pathlib import Path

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


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The text, with line ends as `\\n`. Bytes that are not Unicode are read as Windows-1252."""
    check_file(path, limit)
    raw = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"Unknown encoding {name!r}. Try utf-8 or cp1252.") from None
        return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")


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

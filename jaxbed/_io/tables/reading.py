"""What a user may state about a file, so that it need not be guessed."""

import dataclasses
from typing import Any

MAX_BYTES = 2**30


@dataclasses.dataclass(frozen=True)
class Reading:
    transpose: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    missing: Any = None
    member: Any = None
    value: Any = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'The decimal mark is "." or ","; got {self.decimal!r}.')
        if not (self.header is None or isinstance(self.header, bool)):
            raise ValueError(f"header is True, False or None; got {self.header!r:.40}.")

"""One self-contained HTML page."""

import base64
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from .._results.display import interval_text, two_digits
from .._results.types import Estimate


class Part(NamedTuple):
    """A section. The first of the `rows` is the table's header."""

    title: str
    text: str = ""
    picture: bytes = b""
    rows: Sequence[Sequence[str]] = ()
    listing: str = ""


def render(
    title: str,
    estimate: Estimate,
    warnings: Sequence[str],
    parts: Sequence[Part],
    answers: Sequence[str] = (),
) -> str:
    """The page leads with the `answers`, which are in the user's units."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    interval = interval_text(estimate.lower, estimate.upper)
    return template.render(
        title=title,
        estimate=estimate,
        interval=interval,
        warnings=warnings,
        parts=parts,
        answers=answers,
        factor=estimate._has_a_value and two_digits(math.exp(min(estimate.eig, 700))),
    )

"""Axes to draw on, and figures as files."""

import io
import warnings
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from .._base.text import listed, printable

INK, ACCENT, MUTED = "#1f4e79", "#d1495b", "#8d99ae"


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(name: Any, most: int = 40) -> str:
    """A user's text, which matplotlib must not take for mathematics."""
    text = printable(str(name))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def panels(*widths: float, height: float = 4.6) -> tuple[Figure, list[Axes]]:
    """A figure that needs no screen."""
    figure = Figure(figsize=(sum(widths), height), layout="constrained")
    return figure, list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])


def _with_fonts_for_names(figure: Figure) -> None:
    """Falls back on any installed font that has the letters, and warns if there is none."""

    def letters(path: str) -> set[str]:
        return set(map(chr, font_manager.get_font(path).get_charmap()))

    usual = letters(font_manager.findfont(font_manager.FontProperties())) | {"\n"}
    texts = [text for text in figure.findobj(Text) if set(text.get_text()) - usual]
    lacking, families = (
        {letter for text in texts for letter in text.get_text()} - usual,
        list[str](),
    )
    for font in font_manager.fontManager.ttflist:
        # That one draws a box for every letter.
        if lacking and "Last Resort" not in font.name and (found := lacking & letters(font.fname)):
            lacking, families = lacking - found, [*families, font.name]
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if names := dict.fromkeys(text.get_text() for text in texts if lacking & set(text.get_text())):
        warnings.warn(
            f"No installed font has the letters of {listed(names)}, so the picture shows boxes "
            "there. The tables have the names; for the picture, install a font such as Noto Sans.",
            stacklevel=3,
        )


def as_png(figure: Figure) -> bytes:
    _with_fonts_for_names(figure)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()

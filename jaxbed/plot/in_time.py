"""A field at several times, and what each sensor may read."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.ticker import MaxNLocator

from .._base.arrays import Host
from .canvas import ACCENT, INK, literal
from .maps import side_by_side
from .views import View

# Times that span more than this ratio get a logarithmic axis.
_WIDE = 30


def short_time(time: float) -> str:
    """Four digits, and no exponent for a day or a year in seconds."""
    return f"{time:,.0f}" if 1e4 <= time < 1e9 else f"{time:.4g}"


def snapshots(
    views: Sequence[View],
    times: Host,
    values: Float[np.ndarray, "times nodes"],
    label: str,
    columns: Sequence[Sequence[Axes]],
) -> None:
    """On one scale, by the square root, or a well or a source would leave all else blank."""
    top = np.abs(values).max() or 1
    is_positive = values.min() > -0.05 * top  # what a front undershoots by
    scale = (
        PowerNorm(0.5, 0, top, clip=True) if is_positive else Normalize(values.min(), values.max())
    )
    titles = [f"time {short_time(time)}" for time in times]
    colours, axes = side_by_side(views, values, titles, columns, scale)
    axes[0].figure.colorbar(
        colours, ax=axes, label=literal(label, 80), shrink=0.7, ticks=MaxNLocator(4)
    )


def reading_range(
    times: Host, quantiles: Float[np.ndarray, "3 times"], name: str, limit: float | None, ax: Axes
) -> None:
    """The `quantiles` are the low end, the median and the high end."""
    low, median, high = quantiles
    ax.vlines(times, low, high, color=INK, alpha=0.3, linewidth=7)
    ax.plot(times, median, "o-", color=INK, markersize=4, linewidth=0.8)
    if limit is not None:
        ax.axhline(limit, color=ACCENT, linestyle="--", linewidth=0.9, label="limit of detection")
        ax.legend(fontsize=8, frameon=False)
    if 0 < _WIDE * times[0] < times[-1]:
        ax.set_xscale("log")
    ax.set(title=literal(name), xlabel="time")

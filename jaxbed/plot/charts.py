"""Gains against steps, sensors and picks, and errors against nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._entropy.about import share_left
from .._results.types import Estimate, Optimum, Rehearsal, Selection, Uncertainty
from .canvas import ACCENT, INK, MUTED, axes, literal


def history(optimum: Optimum, *, ax: Axes | None = None) -> Axes:
    """How a search improved on a typical design, or on its `start`.

    A criterion ranks designs well, but lies below or above their EIG. So it is scaled to end at
    the final estimate, which has the interval.

    Args:
        optimum: What `optimize` returned.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> ax = jb.plot.history(jb.optimize(line, jb.Times(2, -2, 2), key=key))
    """
    ax, estimate = axes(ax), optimum.estimate
    # A stored history may hold every step, and not only those that were better.
    best = np.maximum.accumulate(optimum.history)
    name = "linearised" if optimum.criterion == "laplace" else optimum.criterion
    ax.set(xlabel="improvements")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if optimum.uncertainty is not None:
        ax.plot(100 * share_left(best) ** 0.5, ".-", color=INK)
        ax.set(ylabel=f"std left, % of the prior's ({name} criterion)", ylim=(0, None))
        return ax
    rise = best * estimate.eig / best[-1] if best[-1] > 0 else best
    ax.plot(rise, ".-", color=INK, label=f"{name} criterion, scaled to end at the EIG")
    ax.errorbar(
        len(rise) - 1,
        estimate.eig,
        [[estimate.eig - estimate.lower], [estimate.upper - estimate.eig]],
        fmt="o",
        capsize=4,
        color=ACCENT,
        label="EIG on fresh nodes, with 95% interval",
    )
    ax.set(ylabel="EIG (nats)")
    ax.legend(loc="lower right", fontsize=8)
    return ax


def gain_curve(curve: Sequence[tuple[Any, Estimate]], *, ax: Axes | None = None) -> Axes:
    """The EIG against the number of sensors.

    Args:
        curve: What `jaxbed.gain_curve` returned.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> near = jb.Problem(
        ...     lambda x, s: x * jnp.exp(-jnp.sum(s**2, axis=1)),
        ...     jb.Normal(0, std=1),
        ...     jb.GaussianNoise(std=1),
        ... )
        >>> ax = jb.plot.gain_curve(jb.gain_curve(near, [[1.0, 0.0], [0.0, 0.0]], key=key))
    """
    ax = axes(ax)
    counts, value, lower, upper = np.array([(len(s), e.eig, e.lower, e.upper) for s, e in curve]).T
    ax.errorbar(
        counts,
        value,
        (value - lower, upper - value),
        marker="o",
        markersize=4,
        capsize=4,
        color=INK,
    )
    ax.set(xlabel="sensors", ylabel="EIG (nats), with 95% interval", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    return ax


def rehearsal(rehearsal: Rehearsal, *, ax: Axes | None = None) -> Axes:
    """The gain of an adaptive study by round, beside those of a fixed and of a random design.

    Args:
        rehearsal: What `rehearse` returned.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> coin = jb.Problem(lambda x, d: x, jb.Samples([0.1, 0.9]), jb.Bernoulli())
        >>> study = jb.Adaptive(coin, jb.Choice([0.0]), key=key)
        >>> ax = jb.plot.rehearsal(jb.rehearse(study, 4, key=key, rtol=0.1))
    """
    ax, rounds = axes(ax), np.arange(len(rehearsal.by_round) + 1)
    ways = (
        ("adaptive", rehearsal, INK, "-"),
        ("fixed ahead, greedily", rehearsal.fixed, ACCENT, "--"),
        ("random", rehearsal.random, MUTED, ":"),
    )
    shown = [way for way in ways if way[1] is not None]
    # An interval that is open, or all but, leaves the figure at its top.
    top = max(np.minimum(own.upper, 2 * own.lower.max() + 0.1).max() for _, own, *_ in shown if own)
    for name, own, colour, style in shown:
        assert own is not None
        value, lower, upper = (np.append(0, part) for part in (own.by_round, own.lower, own.upper))
        ax.fill_between(
            rounds, lower, upper.clip(max=2 * top), color=colour, alpha=0.2, linewidth=0
        )
        ax.plot(rounds, value, style, color=colour, label=name)
    ax.set(xlabel="rounds", ylabel="gain so far (nats), with 95% interval")
    ax.set(xlim=(0, rounds[-1]), ylim=(0, 1.05 * top))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", fontsize=8)
    return ax


def spread_by_count(counts: Sequence[int], found: Sequence[Uncertainty], k: int, ax: Axes) -> Axes:
    """The std of the entry `k`, from none to all of the sensors."""
    value, lower, upper = np.array([(one.after[k], one.lower[k], one.upper[k]) for one in found]).T
    ax.plot([0, *counts], [found[-1].before[k], *value], "o-", markersize=4, color=INK)
    # An interval without an upper end leaves the figure at its top.
    upper = np.where(np.isinf(upper), 2 * max(found[-1].before[k], *value), upper)
    ax.errorbar(counts, value, (value - lower, upper - value), fmt="none", capsize=4, color=INK)
    ax.set(xlabel="sensors", ylim=(0, None), title=literal(found[-1].names[k], 40))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    return ax


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """What each pick adds, beside its best runner-up, and how often it is chosen again.

    Args:
        selection: What `select` returned.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> runs = np.random.default_rng(0).normal(size=(400, 1)) * [0.1, 1.0, 0.5]
        >>> picks = jb.select(runs, jb.GaussianNoise(std=1.0), 1, key=key, rtol=0.3)
        >>> ax = jb.plot.selection(picks)
    """
    ax, rows = axes(ax), np.arange(len(selection.selected))
    label = "pick, and how often chosen again" if selection.survival else "pick"
    bars = ax.barh(rows, selection.gains, 0.6, color=INK, label=label)
    if selection.survival:
        ax.bar_label(bars, [f"{share:.0%}" for share in selection.survival], padding=8, fontsize=8)
    rivals = [others[0][1] if others else np.nan for others in selection.runners_up]
    ax.plot(rivals, rows, "D", color=MUTED, markeredgecolor="white", label="best runner-up")
    ax.set_yticks(rows, [literal(name) for name in selection.selected])
    ax.set(
        xlabel=f"{selection._unit} gained, by the {selection.criterion} criterion",
        ylim=(len(rows) - 0.4, -0.6),
    )
    ax.margins(x=0.15)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8, frameon=False)
    return ax


def convergence(sizes: Sequence[int], methods: Mapping[str, Any], ax: Axes) -> Axes:
    for name, errors in methods.items():
        label = f"{name}, slope {errors['slope']:.2f}"
        (line,) = ax.loglog(sizes, errors["rmse"], "o-", markersize=4, label=label)
        ax.loglog(sizes, errors["std"], "--", color=line.get_color(), linewidth=1)
    ax.set_xscale("log", base=2)
    ax.set(xlabel="nodes M", ylabel="RMSE (solid) and std (dashed) of the entropy")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=9)
    return ax

"""The part of a report that shows how far an emulator can be trusted."""

import numpy as np
from matplotlib.figure import Figure

from .._results.display import nats, two_digits
from .._results.types import Estimate
from .._runtime.campaign import HeldOut
from .._select.inputs import Inputs
from ..plot.canvas import INK, MUTED, as_png, literal
from ..plot.report import Part

# So many panels fit in a row, and the outputs that are missed most get so many.
_COLUMNS, _MOST_DRAWN = 3, 6
# The table has so many.
_MOST_LISTED = 50


def emulator_parts(inputs: Inputs | None, estimate: Estimate) -> list[Part]:
    if inputs is None or inputs.held_out is None:
        return []
    return [held_out_part(*inputs.held_out, estimate, inputs.is_fitted)]


def held_out_part(
    held_out: HeldOut, names: list[str], estimate: Estimate, is_fitted: bool = False
) -> Part:
    true, predicted, misses, gap = held_out
    in_noise = np.sqrt(np.mean(misses**2, axis=0))
    worst = np.argsort(-in_noise, kind="stable")
    drawn = np.sort(worst[:_MOST_DRAWN])
    shape = -(-len(drawn) // _COLUMNS), min(len(drawn), _COLUMNS)
    figure = Figure(figsize=(3.4 * shape[1], 3.2 * shape[0]), layout="constrained")
    for place, k in enumerate(drawn, 1):
        ax = figure.add_subplot(*shape, place)
        ax.axline((middle := float(true[:, k].mean()), middle), slope=1, color=MUTED, linewidth=1)
        ax.scatter(true[:, k], predicted[:, k], s=7, color=INK, alpha=0.6, linewidths=0, zorder=3)
        ax.set(title=literal(names[k]), xlabel="the simulator", ylabel="the emulator")
        ax.locator_params(nbins=5)
    errors = np.sqrt(np.mean((true - predicted) ** 2, axis=0))
    rows = [
        (names[k], two_digits(errors[k]), two_digits(in_noise[k]))
        for k in np.sort(worst[:_MOST_LISTED])
    ]
    text = (
        f"An emulator is a fast imitation of the simulator, fitted to its {len(true):,} runs. Each "
        "dot is a run that it had not seen, and lies on the line if it was predicted rightly. "
        f"The misses cost {nats(gap)}"
    )
    if estimate.method == "emulator":
        text += (
            f", against a gain of {estimate.eig:.3g}. That cost is inside the interval, which is "
            f"{estimate.upper - estimate.lower:.2g} nats wide; the rest of it is the luck of these "
            "runs. Misses well under the noise cost next to nothing, and more runs shrink them."
        )
    else:
        text += ", and the runs by themselves gave the narrower interval."
    text += " The prior was fitted to the inputs, and the interval allows for that too." * is_fitted
    text += f" The {_MOST_DRAWN} outputs that are missed most are drawn." * (
        len(names) > _MOST_DRAWN
    )
    header = ("output", "typical miss", "in units of its noise")
    return Part("How good is the emulator?", text, as_png(figure), [header, *rows])

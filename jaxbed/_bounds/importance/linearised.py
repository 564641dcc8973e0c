"""The gain of the model linearised at the true parameters: the first of two levels.

Let J = U S Vᵀ be the Jacobian at the true latents w, in units of the noise e, and put a = Uᵀe and
b = Vᵀw. For the linearised model, log p(y | w) - log p(y) is

    ½ Σ log(1 + s²) + ½ Σ s²(b² - 1) / (1 + s²)  +  Σ (s a b - ½ s²(a² - 1)) / (1 + s²).

The first two sums, the node's gain, need no data and are smooth in w. The last has mean zero.
All three follow the true gain closely where the noise is low, so they are its control variates,
as in multilevel Monte Carlo (Giles, "Multilevel Monte Carlo path simulation").

The noise of a posterior's earlier data is given, and is no draw. What it adds to the mean of the
last sum moves to the node's gain.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._base.arrays import Host, matmul, namespace
from .arrays import stage, times


@stage()
def linear_gains(
    slopes: Float[Any, "nodes rows dim"],
    w: Float[Any, "nodes dim"],
    noise: Float[Any, "nodes draws rows"],
    is_drawn: Bool[Any, " rows"],
) -> tuple[Float[Any, " nodes"], Float[Any, "nodes draws"]]:
    """The mean over standard normal noise in the rows that are drawn, and each draw's excess."""
    xp = namespace(slopes)
    left, s, right = xp.linalg.svd(slopes, full_matrices=False)
    pull, shrunk, b = s / (1 + s**2), s**2 / (1 + s**2), times(right, w)

    def of_the_noise(a: Any) -> Any:
        return times(a, pull * b) - 0.5 * times(a**2, shrunk)

    given = of_the_noise(matmul(noise[:, :1] * ~is_drawn, left))[:, 0]
    given = given - 0.5 * xp.sum(shrunk * matmul(is_drawn.astype(float), left**2), axis=1)
    mean = 0.5 * xp.sum(xp.log1p(s**2) + shrunk * b**2, axis=1) + given
    return mean, of_the_noise(matmul(noise, left)) - given[:, None]


def without_trend(
    gains: Float[np.ndarray, " nodes"], controls: Float[np.ndarray, "nodes controls"], groups: Host
) -> Float[np.ndarray, " nodes"]:
    """`gains` less their regression on `controls`, which have mean zero.

    Each replicate takes its slopes from the others, so that their error brings no bias.
    """
    table = np.column_stack([np.ones(len(gains)), controls])
    gram, moments, result = table.T @ table, table.T @ gains, gains.copy()
    # This ridge is that of one more node.
    ridge = np.diag(np.append(0, np.mean(controls**2, axis=0) + 1e-300))
    for group in range(groups.max() + 1):
        own = groups == group
        slopes = np.linalg.solve(
            gram - table[own].T @ table[own] + ridge, moments - table[own].T @ gains[own]
        )
        result[own] -= controls[own] @ slopes[1:]
    return result

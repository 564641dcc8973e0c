"""What the precision of a model's outputs does to an EIG."""

import numpy as np

from .._base.arrays import Host
from .._entropy.mixture import Mixture


def rounding_error(outputs: Host, mixture: Mixture, eps: float) -> float:
    """What rounding of the outputs may add to the EIG or hide of it."""
    steps = eps * np.abs(outputs).max(axis=0)
    whitener = mixture.whitener
    grain = steps * (whitener if whitener.ndim == 1 else np.linalg.norm(whitener, axis=1))
    if mixture.roots is not None:
        spreads = (
            mixture.roots if mixture.roots.ndim == 2 else np.linalg.norm(mixture.roots, axis=2)
        )
        grain = (eps * np.abs(outputs) * whitener / spreads).max(axis=0)
    if grain.max() > 1:
        worst, single = int(grain.argmax()), eps > 1e-10
        double = ', or turn on float64 with jax.config.update("jax_enable_x64", True)'
        raise ValueError(
            f"{'float32' if single else 'float64'} cannot resolve the noise: output {worst} "
            f"reaches {steps[worst] / eps:.3g}, where rounding is {grain[worst]:.2g} times the "
            f"noise. Subtract the offset from the outputs inside the model{double * single}."
        )
    # A rounding error has a variance under grain² / 4, and half of that is its information.
    return float(np.sum(grain**2)) / 8

"""Closed forms in time: Theis's drawdown, Ogata and Banks's front, and a drifting puff."""

import numpy as np
from scipy.integrate import quad
from scipy.special import erfc, erfcx, exp1

# Oude Korendijk, in metres and days.
PUMPING, TRANSMISSIVITY, STORAGE = 788.0, 462.6, 1.779e-4


def circle(radius, count=24):
    return radius * np.exp(2j * np.pi * np.arange(count) / count)[:, None].view(float)


def theis(radii, times, transmissivity=TRANSMISSIVITY, storage=STORAGE):
    """(radii, times)."""
    u = np.square(radii)[:, None] * storage / (4 * transmissivity * np.asarray(times))
    return PUMPING / (4 * np.pi * transmissivity) * exp1(u)


def front(x, time, speed, dispersion):
    behind, ahead = ((x + sign * speed * time) / np.sqrt(4 * dispersion * time) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2


def puff(points, time, centre, radius, velocity, dispersion, xp=np):
    """Of unit mass."""
    variance = radius**2 + 2 * dispersion * time
    squares = xp.sum((points - centre - time * xp.asarray(velocity)) ** 2, axis=-1)
    return xp.exp(-squares / (2 * variance)) / (2 * np.pi * variance)


def hantush(radii, times, resistance):
    """Hantush and Jacob's leaky well, (radii, times)."""

    def well(radius, time):
        u = radius**2 * STORAGE / (4 * TRANSMISSIVITY * time)
        leak = radius**2 / (4 * TRANSMISSIVITY * resistance)
        return quad(lambda s: np.exp(-np.exp(s) - leak * np.exp(-s)), np.log(u), 6)[0]

    wells = [[well(radius, time) for time in times] for radius in radii]
    return PUMPING / (4 * np.pi * TRANSMISSIVITY) * np.array(wells)


def papadopulos(points, times, ratio, degrees):
    """Theis's drawdown, at distances in the ground that is stretched to be isotropic."""
    turned = (points @ [1, 1j]) * np.exp(-1j * np.radians(degrees))
    return theis(np.hypot(turned.real * ratio**-0.25, turned.imag * ratio**0.25), times)

"""Closed forms in time: Theis's drawdown, Ogata and Banks's front, and a drifting puff."""

import numpy as np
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

"""An oral dose in a one-compartment model whose elimination saturates."""

import diffrax
import jax.numpy as jnp

import jaxbed as jb

DOSE, HALF_SATURATION, HOURS = 320.0, 8.0, 24.0


def rates(time, amounts, x):
    absorption, elimination, volume = x
    gut, blood = amounts
    cleared = elimination * blood / (1 + blood / volume / HALF_SATURATION)
    return jnp.stack([-absorption * gut, absorption * gut - cleared])


def solve(x):
    """The whole curve, once for each node. The search then only reads it at other times."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        HOURS,
        dt0=HOURS / 96,
        y0=jnp.array([DOSE, 0.0]),
        args=x,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, HOURS, 241)),
        adjoint=diffrax.ForwardMode(),
        max_steps=128,
        throw=False,
    )
    return solution.ys[:, 1] / x[2]


def observe(concentrations, times):
    return jnp.interp(times, jnp.linspace(0, HOURS, len(concentrations)), concentrations)


problem = jb.Problem(
    jb.FieldModel(solve, observe),
    # Absorption and elimination rates (1/h), and the volume of distribution (L).
    jb.LogNormal(jnp.log(jnp.array([1.0, 0.15, 30.0])), std=[0.4, 0.3, 0.2]),
    jb.GaussianNoise(std=0.2, relative=0.1),
)

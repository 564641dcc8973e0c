"""What `optimize` finds, beside Adam on the contrastive bound and differential evolution."""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import differential_evolution
from searches import SEARCHES

import jaxbed as jb
from benchmarks.measure import table, timed

SEEDS, PEER_SEEDS = 10, 3
# Adam takes this many steps, each on fresh data and fresh contrastive draws, and fewer on an ODE.
_STEPS, _STEPS_ON_AN_ODE, _DATA, _DRAWS = 2000, 300, 256, 512
# Differential evolution gets about as many designs as `optimize` scores.
_DESIGNS = 1500


@functools.cache
def case(name):
    return SEARCHES[name]()


def design_at(name, shares):
    """The peers search the unit cube. This gives them the same space."""
    low, high = case(name).box
    shares = shares.reshape(np.shape(low))
    if name == "advertising":
        return 10 * (shares + 1e-9) / jnp.sum(shares + 1e-9)
    if name.endswith("apart"):
        return jnp.sort(shares) * (high - 14 * 0.25) + 0.25 * jnp.arange(15)
    design = low + shares * (high - low)
    return jnp.sort(design) if name == "SIR" else design


def ours(name, seed):
    return jb.optimize(case(name).problem, case(name).space(), key=jax.random.key(seed)).design


@functools.cache
def _ascent(name):
    """Foster et al., "A unified stochastic gradient approach to designing Bayesian-optimal
    experiments": the prior contrastive bound."""
    problem, steps = case(name).problem, _STEPS_ON_AN_ODE if name == "SIR" else _STEPS
    optimizer = optax.adam(optax.exponential_decay(0.02, steps, 0.02))

    def bound(shares, key):
        design, (first, second) = design_at(name, shares), jax.random.split(key)
        w = jax.random.normal(first, (_DATA + _DRAWS, problem.prior.dim))
        outputs = jax.vmap(
            lambda w: jnp.ravel(problem.forward(problem.prior.from_latent(w), design))
        )(w)
        noise = problem.noise.at(design)
        y = noise._sample(second, outputs[:_DATA])
        own = noise._log_prob(y, outputs[:_DATA])
        others = jb.gmm_logpdf(y, outputs[_DATA:], noise) + jnp.log(_DRAWS)
        return jnp.mean(own - jnp.logaddexp(own, others))

    def step(carry, key):
        change, state = optimizer.update(-jax.grad(bound)(carry[0], key), carry[1])
        return (jnp.clip(carry[0] + change, 0, 1), state), None

    @jax.jit
    def ascend(shares, key):
        return jax.lax.scan(step, (shares, optimizer.init(shares)), jax.random.split(key, steps))[
            0
        ][0]

    return ascend


def adam(name, seed):
    start = np.random.default_rng(seed).random(np.size(case(name).box[0]))
    return design_at(name, _ascent(name)(start, jax.random.key(seed)))


@functools.cache
def _objective(name):
    def loss(shares, key):
        gain = jb.eig_objective(
            case(name).problem, key=key, nodes=jb.Sobol(512), rule=jb.Paired(1024)
        )
        return -gain(design_at(name, shares))

    return jax.jit(loss)


def evolution(name, seed):
    size, key = np.size(case(name).box[0]), jax.random.key(seed)
    each = max(40 // size, 2)
    found = differential_evolution(
        lambda shares: float(_objective(name)(shares, key)),
        [(0, 1)] * size,
        popsize=each,
        maxiter=_DESIGNS // (each * size),
        tol=1e-4,
        polish=False,
        rng=seed,
    )
    return design_at(name, found.x)


def run():
    warnings.simplefilter("ignore", jb.AccuracyWarning)
    rows = []
    for name in SEARCHES:
        for label, method, seeds in [
            ("`optimize`", ours, SEEDS),
            ("Adam", adam, PEER_SEEDS),
            ("evolution", evolution, PEER_SEEDS),
        ]:
            trials = [timed(functools.partial(method, name, seed)) for seed in range(seeds)]
            seconds, designs = zip(*trials, strict=True)
            gains = np.array([case(name).judge(np.asarray(design)) for design in designs])
            if method is ours:
                warm, first = np.median(seconds[1:]), [name, f"{case(name).least:.5g}"]
            reached = f"{np.sum(gains >= case(name).least)} of {seeds}"
            rows.append([*first, label, reached, f"{np.median(gains):.5g}", f"{gains.min():.5g}"])
            own = np.median(seconds[1:])
            rows[-1] += [f"{own:.2g}", f"{own / warm:.2g}"]
            first = ["", ""]
            print(*rows[-1], f"first call {seconds[0]:.1f} s", file=sys.stderr, flush=True)
    header = ["problem", "aim", "method", "reached", "median", "worst", "warm s", "× our time"]
    return table(header, rows)

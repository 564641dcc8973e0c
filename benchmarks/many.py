"""Many parameters: tomography and the advection example, beside NumPy; and a whole field."""

import functools
import json
import runpy
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
from tomography import Tomography, gain_of, greedy_with_exchanges

import jaxbed as jb
from benchmarks import ROOT
from benchmarks.measure import alone, cold, table, timed

# The stds are checked at so many cells.
PLACES = 200
CASES = [("root", 100), ("root", 316), ("precision", 100), ("precision", 316), ("advection", 0)]
HEADER = [
    "problem",
    "parameters",
    "seconds: prior, `eig`, `uncertainty`, `optimize`",
    "in all, over the smaller",
    "peak MiB",
    "runs of `eig`",
    "EIG, and its error",
    "stds: worst error, and covered",
    "search; greedy; with exchanges",
]


def stated(kind, n):
    """The problem, its options, and how many to choose."""
    if kind == "advection":
        return *runpy.run_path(ROOT / "examples" / "advection.py")["study"](), 10
    return Tomography(n, kind).problem(), np.arange(196), 20


def places_among(size):
    return np.random.default_rng(0).choice(size, PLACES, replace=False)


def ours(kind, n):
    """With all options measured; and then the best few."""
    building, (problem, options, count) = timed(lambda: stated(kind, n))
    space, key = jb.Choice(options, count, repeat=False), jax.random.key(0)
    calls = (jb.eig, options), (jb.uncertainty, options), (jb.optimize, space)
    seconds, (gain, left, best) = zip(
        *(timed(functools.partial(call, problem, given, key=key)) for call, given in calls),
        strict=True,
    )
    stds = np.array([left.after, left.lower, left.upper])[:, places_among(problem.prior.dim)]
    return [building, *seconds], gain.evaluations, gain.eig, stds.tolist(), best.estimate.eig


def exact(kind, n):
    """The signal's covariance, the stds after all data, and the count of parameters."""
    if kind != "advection":
        return *Tomography(n, kind).exact(places_among(n * n))[::2], n * n
    problem, places, _ = stated(kind, n)

    def run(w):
        return (x := problem.prior.from_latent(w)), problem.forward(x, places).ravel()

    units = np.eye(problem.prior.dim + 1, problem.prior.dim, -1)
    found = map(np.asarray, jax.jit(lambda w: jax.lax.map(run, w, batch_size=16))(units))
    root, slopes = ((own[1:] - own[0]).T for own in found)
    slopes /= float(problem.noise.std)
    covariance = root @ np.linalg.solve(np.eye(len(root)) + slopes.T @ slopes, root.T)
    return slopes @ slopes.T, covariance.diagonal()[places_among(len(root))] ** 0.5, len(root)


def linear_rows():
    smaller = None
    for kind, n in CASES:
        (seconds, runs, gain, stds, found), peak = alone(ours, kind, n)
        (signal, after, size), (value, lower, upper) = exact(kind, n), np.array(stds)
        options, count = (80, 10) if kind == "advection" else (196, 20)
        of = functools.partial(gain_of, signal, each=len(signal) // options)
        greedy, exchanged = greedy_with_exchanges(of, options, count)
        covered = np.mean((lower <= after) & (after <= upper))
        yield [
            "advection" if kind == "advection" else f"tomography, `{kind}=`",
            f"{size:,}",
            ", ".join(f"{own:.0f}" for own in seconds),
            f"{sum(seconds) / smaller:.1f}" if n > 100 else "",
            f"{peak:,.0f}",
            f"{runs:,}",
            f"{gain:.3f}, {abs(gain - of(range(options))):.0e}",
            f"{np.abs(value / after - 1).max():.0e}, {covered:.0%}",
            f"{found:.3f}; {greedy:.3f}; {exchanged:.3f}",
        ]
        smaller = sum(seconds)


def placed(smoothness, terms):
    with tempfile.TemporaryDirectory() as folder:
        text = (ROOT / "examples" / "aquifer.toml").read_text()
        text = text.replace("terms = 30", f"terms = {json.dumps(terms)}")
        text = text.replace("smoothness = 1.5", f"smoothness = {smoothness}")
        (path := Path(folder, "p.toml")).write_text(text)
        shutil.copy(ROOT / "examples" / "aquifer.msh", folder)
        return cold("place", path)


def aquifer_rows():
    for smoothness in (1.5, 1.0):
        found = {terms: placed(smoothness, terms) for terms in (30, "all")}
        for terms, (seconds, own) in found.items():
            is_converged = own["converged"] and own["forecasts"]["converged"]
            gain = f"{own['eig']:.2f} [{own['lower']:.2f}, {own['upper']:.2f}]"
            times = f"{seconds:.0f}", f"{seconds / found[30][0]:.1f}"
            yield [smoothness, terms, gain, "yes" if is_converged else "no", *times]


def run():
    header = ["aquifer: smoothness", "terms", "EIG", "converged", "cold s", "over 30 terms"]
    return f"{table(HEADER, linear_rows())}\n\n{table(header, aquifer_rows())}"

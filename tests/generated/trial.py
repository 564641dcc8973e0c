"""Asking jaxbed a generated question with its defaults, and judging the answer."""

import warnings
from concurrent.futures import Executor, Future
from typing import NamedTuple

import equinox as eqx
import jax

import jaxbed as jb
from jaxbed._estimate.defaults import ATOL, RTOL, UNCERTAINTY_RTOL

from .factors import levels_of
from .problems import generate


class Verdict(NamedTuple):
    truth: float
    lower: float
    value: float
    upper: float
    covered: bool
    converged: bool
    # Converged, and off by more than three times the tolerance.
    wrong: bool
    runs: int
    method: str


class _AtOnce(Executor):
    """These models take less time than handing them to a worker would."""

    def submit(self, function, *arguments):
        (future := Future()).set_result(function(*arguments))
        return future


def _plain(module):
    """Its twin outside Equinox, whose checks would take longer than these models do."""
    if not isinstance(module, eqx.Module):
        return module
    own = [vars(kind) for kind in type(module).__mro__[::-1] if "generated" in kind.__module__]
    methods = {
        name: getattr(value, "method", value)
        for part in own
        for name, value in part.items()
        if name == "__call__" or not name.startswith("__")
    }
    vars(twin := type("Plain", (), methods)()).update(
        {k: _plain(v) for k, v in vars(module).items()}
    )
    return twin


def trial(seed, levels=None):
    levels = levels or levels_of(seed)
    forward, prior, earlier, design, target, truth, slack = generate(levels, seed)
    with (
        jax.enable_x64(levels.precision == "float64"),
        warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning),
    ):
        model = (
            forward
            if levels.model == "compiled"
            else jb.Simulator(_plain(forward), executor=_AtOnce())
        )
        problem = jb.Problem(model, prior(), forward.kind.stated())
        first, second = jax.random.split(jax.random.key(seed))
        if levels.earlier:
            problem = jb.condition(problem, *earlier, key=first)
        if levels.question == "a std":
            found = jb.uncertainty(problem, design, key=second, target=target)
            ends = found.lower[0], found.after[0], found.upper[0]
            tolerance = UNCERTAINTY_RTOL * truth
        else:
            found = jb.eig(problem, design, key=second, target=target)
            ends, tolerance = (found.lower, found.eig, found.upper), max(RTOL * truth, ATOL)
    lower, value, upper = map(float, ends)
    covered, is_far = lower - slack <= truth <= upper + slack, abs(value - truth) > 3 * tolerance
    verdicts = map(bool, (covered, found.converged, found.converged and is_far))
    return Verdict(float(truth), lower, value, upper, *verdicts, found.evaluations, found.method)

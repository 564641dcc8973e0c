"""A generated question, asked through `Adaptive` and `rehearse`."""

import warnings

import jax

import jaxbed as jb

from .factors import levels_of
from .problems import generate
from .trial import Verdict

# Looser than the default, at which a small gain takes many thousands of studies.
_RTOL, _MOST_STUDIES = 0.05, 1024
# An eighth of the default and of its time. The bounds must hold with any count.
_PARTICLES = 512


def study_trial(seed, levels=None):
    """The earlier data go through `tell`. A gain is that of one more round, and a std that of
    `uncertainty` on the study's problem. The model is compiled, as it must be.
    """
    levels = (levels or levels_of(seed))._replace(model="compiled")
    forward, prior, earlier, design, target, truth, slack = generate(levels, seed)
    with (
        jax.enable_x64(levels.precision == "float64"),
        warnings.catch_warnings(action="ignore", category=jb.AccuracyWarning),
    ):
        problem, key = jb.Problem(forward, prior(), forward.kind.stated()), jax.random.key(seed)
        if levels.earlier:
            problem = jb.Adaptive(problem, jb.Choice([earlier[0]]), key=key).tell(*earlier).problem
        if levels.question == "a std":
            found = jb.uncertainty(problem, design, key=key, target=target)
            ends = found.lower[0], found.after[0], found.upper[0]
        else:
            study = jb.Adaptive(
                problem, jb.Choice([design]), key=key, target=target, particles=_PARTICLES
            )
            found = jb.rehearse(study, 1, key=key, rtol=_RTOL, max_studies=_MOST_STUDIES).estimate
            ends = found.lower, found.eig, found.upper
    lower, value, upper = map(float, ends)
    covered, is_far = (
        lower - slack <= truth <= upper + slack,
        abs(value - truth) > 3 * _RTOL * truth,
    )
    verdicts = map(bool, (covered, found.converged, found.converged and is_far))
    return Verdict(float(truth), lower, value, upper, *verdicts, found.evaluations, found.method)

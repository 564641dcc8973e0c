"""A posterior from few true runs, which follow it as it narrows.

Each round fits an emulator to all runs so far, and conditions on the data with the noise widened by
its misses at the latest runs. The next runs are drawn from that posterior, so they both test the
emulator where it matters and mend it there. The divergence of the true posterior from the emulated
one is on average at most the gap of `emulation.py`. A few runs go instead where the emulator knows
least and the data do not rule it out, to find other modes (compare Vernon, Goldstein and Bower,
"Galaxy formation: a Bayesian uncertainty analysis").
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from scipy.spatial.distance import cdist

from ..._base.arrays import Host, to_device
from ..._emulator.emulator import FEWEST_RUNS, MOST_RUNS
from ..._emulator.warp import normalising
from ..._nodes.stream import REPLICATES, Stream
from ..._problem.priors import Posterior, Prior
from ..._problem.priors.posterior import Observation
from ..._problem.problem import Problem
from ..._runtime.history import History
from ..._runtime.precision import in_double
from ..._runtime.runs import runs_of
from ..first_runs import Case
from ..update import Unexplained, updated
from .choice import campaign_for
from .emulation import Checked, emulate, outlying, usual_spectrum
from .question import block_of
from .rounds import first_round, too_few

# At this gap, in nats, the posterior's stds are together off by some 5%.
_GAP = 0.05
# A round adds this share to the runs.
_GROWTH = 0.5
# The particles of a posterior that only says where to run next.
_SCOUTS = 512
# The share of a round's runs that explore, and of the prior that counts as not ruled out.
_EXPLORING = 1 / 4


def _near_the_data(checked: list[Checked], seen: Sequence[Observation]) -> Host:
    """The better half of finished runs, which cannot follow the posterior."""
    with np.errstate(all="ignore"):
        pairs = zip(checked, seen, strict=True)
        misfits = sum(own.likelihood._deviance(one.y, own.true) for own, one in pairs)
    rows = np.flatnonzero(checked[0].is_sound)
    return rows[
        np.argsort(np.asarray(misfits)[rows], kind="stable")[: max(len(rows) // 2, FEWEST_RUNS)]
    ]


def _emulated(
    seen: Sequence[Observation], checked: list[Checked], rows: Host
) -> tuple[list[Observation], float]:
    """With the noise widened by the misses at these `rows`, and the gap there."""
    emulated, divergences = [], np.zeros(len(rows))
    for one, own in zip(seen, checked, strict=True):
        variances, axes = usual_spectrum(own.misses[rows])
        # Directions that so few runs did not show are taken to be missed as the least of those.
        noise = own.widened_by(variances, axes, variances[-1] * (len(axes) < axes.shape[1]))
        divergences += own.divergences_at(rows, noise)
        emulated.append(one._replace(forward=own.prediction(0), design=None, noise=noise))
    return emulated, max(float(np.minimum(divergences, outlying(divergences)).mean()), 0.0)


def _drawn(posterior: Posterior, count: int, rng: np.random.Generator) -> Host:
    weights = np.asarray(posterior.weights, float)
    places = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)
    return np.asarray(posterior.points)[rng.permutation(places)]


def _explorers(history: History, runs: Host, count: int, rng: np.random.Generator) -> Host:
    """Among the prior's draws that fit best, each is the farthest from all runs before it."""
    source, features = history.source_of(0), normalising(runs)
    x = source.parameters(Stream(source.prior.dim, rng).take(MOST_RUNS))
    x = x[np.argsort(-history.log_likelihoods(x, True).sum(axis=0))[: int(_EXPLORING * len(x))]]
    places, picks = features(x), []
    distances = cdist(places, features(runs)).min(axis=1)
    for _ in range(count):
        picks.append(distances.argmax())
        distances = np.minimum(distances, np.linalg.norm(places - places[picks[-1]], axis=1))
    return x[picks]


def updated_by_emulator(
    base: Prior,
    seen: Sequence[Observation],
    count: int,
    rng: np.random.Generator,
    devices: Mesh | None,
    budget: float,
) -> tuple[Posterior, int, str]:
    """Also the runs that it took, and a warning if they did not do."""
    if len({id(runs_of(one.forward)) for one in seen}) > 1:
        raise ValueError(
            "Data on finished Runs cannot be joined with those of another model. Go on from "
            "Fitted(prior.points, prior.weights)."
        )
    campaign = campaign_for(Problem(seen[-1].forward, base, seen[-1].noise), rng, devices)
    calls, (rng,) = [(one.forward, one.design) for one in seen], rng.spawn(1)
    if (most := min(campaign.affordable(calls, budget), MOST_RUNS)) < FEWEST_RUNS:
        raise too_few(most)
    first = max(min(first_round(campaign), most // 2 // REPLICATES * REPLICATES), FEWEST_RUNS)
    campaign.grow(0 if campaign.finished else first)
    latest, is_from_the_prior = campaign.count, True
    with jax.enable_x64(True):
        prior = in_double(campaign.prior)
        while True:
            # The latest runs come first, and so are those that tune the kernel.
            outputs = (campaign.outputs(*call)[::-1] for call in calls)
            blocks = [
                block_of(own, Case(None, one.noise)) for own, one in zip(outputs, seen, strict=True)
            ]
            checked = emulate(campaign.points[::-1], campaign.folds[::-1], blocks, campaign.seed)
            is_fixed = campaign.finished and all(
                len(one.y) == own.true.shape[1] for one, own in zip(seen, checked, strict=True)
            )
            rows = _near_the_data(checked, seen) if is_fixed else np.arange(latest)
            emulated, gap = _emulated(seen, checked, rows)
            most = min(campaign.affordable(calls, budget), MOST_RUNS)
            is_last = campaign.count >= most or (gap <= _GAP and not is_from_the_prior)
            more = REPLICATES * round(_GROWTH * campaign.count / REPLICATES)
            latest = more if campaign.count + 2 * more <= most else most - campaign.count
            try:
                history = History(prior, emulated, devices)
                found = updated(
                    prior,
                    history,
                    None,
                    count if is_last else max(_SCOUTS, 64 * (latest // 64 + 1)),
                    rng,
                )
            except Unexplained:
                # The fault may be the emulator's, as long as that is poor.
                if is_last or gap <= _GAP:
                    raise
                campaign.grow(campaign.count + latest)
                is_from_the_prior = True
                continue
            if is_last:
                break
            campaign.add(_explorers(history, campaign.points, int(_EXPLORING * latest), rng))
            latest -= int(_EXPLORING * latest)
            campaign.add(_drawn(found, latest, rng))
            is_from_the_prior = False
    warning = ""
    if gap > _GAP:
        remedy = "Make more runs" if campaign.finished else "Raise max_evaluations"
        warning = (
            f"The posterior rests on an emulator of {campaign.count:,} runs, whose misses cost "
            f"{gap:.2g} nats. The noise was widened by them, so it knows less than the data tell. "
            f"Counts and your own Likelihood cannot be widened, and may be off. {remedy}."
        )
    elif not checked[0].is_sound.all():
        warning = (
            "Some runs failed, and the posterior takes the emulator's word for the model there."
        )
    return _as_given(found, base, seen), campaign.evaluations, warning


def _as_given(posterior: Posterior, base: Prior, seen: Sequence[Observation]) -> Posterior:
    """In the caller's precision, and with the true models, which later questions go back to."""
    summaries: dict[str, Any] = {
        name: to_device(np.asarray(value))
        for name, value in vars(posterior).items()
        if not name.startswith("_")
    }
    return dataclasses.replace(posterior, **summaries, _base=base, _observations=tuple(seen))

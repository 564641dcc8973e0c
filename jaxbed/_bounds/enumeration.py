"""The EIG under a prior of finitely many points, all of which are summed.

    EIG = Σ_m weight_m E[log p(y | z_m) - log Σ_j weight_j p(y | z_j)]

There is no bias. Only the mean over the noise is sampled, and each replicate is new noise.
"""

import dataclasses
import math

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import first_axis_padded, power_of_two_above
from .._entropy.mixture import Mixture
from .._nodes.stream import REPLICATES, groups_of
from .envelope import of_all_nodes, on_principal_axes
from .experiment import FixedSample, Sample
from .general import outcomes_of, sampled_gains, summed_gains
from .interval import Bounds
from .mixture import most_data
from .pairs import deal, score_data, without_noise_control
from .way import AIM, AbstractWay, Budget, Plan, opening

# The data of each replicate in the first step, and the most by which one step multiplies them.
_FIRST_DATA, _GROWTH = 512, 16
# Of a sum over all outcomes, with the counts that are too rare to be among them.
_ROUNDING = 1e-9


def own_gains(
    mixture: Mixture, noise: Float[np.ndarray, "rounds nodes outputs"], devices: Mesh | None
) -> Float[np.ndarray, "rounds nodes"]:
    """What data around each node gain under the whole mixture."""
    rounds, nodes, outputs = noise.shape
    rows = math.ceil(rounds * nodes / REPLICATES)
    at = (np.arange(rows * REPLICATES) % nodes).reshape(rows, REPLICATES)
    noise = first_axis_padded(noise.reshape(-1, outputs), at.size).reshape(*at.shape, outputs)
    dealt = deal(groups_of(nodes))
    dealt = np.pad(dealt, ((0, 0), (0, REPLICATES - dealt.shape[1])), constant_values=-1)
    envelopes = of_all_nodes(mixture, REPLICATES)
    scores, _ = score_data(mixture, dealt, envelopes, at, noise, devices)
    gains, control = (
        part.ravel()[: rounds * nodes].reshape(rounds, nodes)
        for part in (scores.contrastive, scores.noise_control)
    )
    return without_noise_control(gains, control, mixture.weights)


def node_gains(
    sample: Sample, rounds: int, rng: np.random.Generator, devices: Mesh | None
) -> tuple[Float[np.ndarray, "rounds nodes"], float]:
    """The same for any likelihood, with the entropy of its noise. One round if that is exact."""
    mixture, count = sample.mixture, len(sample.groups)
    if sample.components is None:
        turned = on_principal_axes(mixture)
        noise = rng.standard_normal((rounds, *turned.means.shape))
        return own_gains(turned, noise, devices), mixture.noise_entropy
    nodes = (sample.components, mixture.weights, np.arange(count) % 2)
    if outcomes := outcomes_of(sample.components):
        gains = summed_gains(*nodes, outcomes)
    else:
        gains = sampled_gains(*nodes, np.arange(count), rounds, rng, devices)
    return gains.contrastive, float(gains.entropy.mean(axis=0) @ mixture.weights)


@dataclasses.dataclass(frozen=True)
class EnumerationWay(AbstractWay):
    """A step gives each point `rounds` data in each replicate."""

    source: FixedSample
    rounds: int = 0

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        points = len(self.source.whole.groups)
        if self.bounds is None:
            return opening(max(_FIRST_DATA // points, 1))
        most = most_data(points, self.source.whole.pair_work) // (REPLICATES * points)
        wanted = self.rounds * power_of_two_above((self.bounds.half_width / (AIM * goal)) ** 2)
        if (rounds := min(wanted, most)) <= self.rounds:
            return None
        half_width = self.bounds.half_width * math.sqrt(self.rounds / rounds)
        work = 2.0 * REPLICATES * rounds * points**2
        return Plan(min(rounds, _GROWTH * self.rounds), work, 0, half_width)

    def refine(self, step: int) -> "EnumerationWay":
        sample, rng = self.source.whole, np.random.default_rng(self.source.seed)
        with self.source.naming_rows():
            gains, entropy = node_gains(sample, REPLICATES * step, rng, self.source.devices)
        is_exact = len(gains) == 1
        by_round = np.resize(gains @ sample.mixture.weights, REPLICATES * step)
        values = by_round.reshape(REPLICATES, -1).mean(axis=1)
        # Overlaps too rare for these draws to meet can only lower the gain.
        unseen = _ROUNDING if is_exact else min(abs(values.mean()), 1.0) / gains.size
        bounds = Bounds(
            "mixture",
            values,
            values,
            values.mean(),
            entropy,
            below=unseen + sample.rounding,
            above=sample.rounding + is_exact * _ROUNDING,
            least_margin=2 * by_round.std(ddof=1) / math.sqrt(len(by_round)),
        )
        return dataclasses.replace(self, rounds=step, bounds=bounds)

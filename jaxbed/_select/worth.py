"""Data worth: choosing among the rows of a linear Gaussian model.

The measurements in hand are taken in first, which leaves such a model again (`network`). The
rankings of a table then serve, with slopes in place of members. The cost is linear in the
parameters.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .._base.text import listed
from .._estimate.ensemble import spanning
from .._problem.likelihoods import AbstractLikelihood
from .._problem.likelihoods.gaussian import LOG_2PI, only_gaussian
from .._problem.linear import Rows
from .._problem.problem import Problem
from .._results.types import LINEARISED, Estimate, Selection, Uncertainty
from .._tables.table import DOUBLE, Table, numbered
from .candidates import Candidates, Names, Roles
from .network import Network, Thinning
from .rankings import GaussianRanking, Slopes
from .subsets import best_subsets, in_order, runners_up
from .variance import GaussianVarianceRanking

IS_LINEAR = (
    "These figures are linear: they take the Jacobian to hold over the whole prior, and have no "
    "interval for that. To test it, give select a few hundred runs of the model itself."
)
# No more than six digits are claimed, nor more than rounding by a few hundred steps leaves.
_PRECISION, _ROUNDINGS = 1e-6, 256


class Linear(NamedTuple):
    """Named rows, as slopes in standard normal latents, and their noise."""

    names: tuple[Any, ...]
    slopes: Float[np.ndarray, "rows dim"]
    stds: Float[np.ndarray, " rows"]
    correlation: Float[np.ndarray, "rows rows"] | None = None
    # Whether the slopes are a Jacobian, of a model that need not be linear.
    is_linearised: bool = False
    eps: float = DOUBLE

    @staticmethod
    def of(problem: Problem, noise: AbstractLikelihood | None) -> "Linear":
        forward, remedy = problem.forward, "Use optimize with a Choice of the rows."
        if not isinstance(forward, Rows):
            raise ValueError(f"select takes runs, or a problem from models.linear. {remedy}")
        slopes = problem.prior._slopes_of(np.asarray(forward.matrix, float))
        noise = only_gaussian((noise or problem.noise).at(None), "select on a linear model", remedy)
        if slopes is None or not noise._is_additive:
            raise ValueError(f"select needs a Normal prior, and no relative noise. {remedy}")
        noise._check_size(len(slopes))
        stds, cov = np.sqrt(noise._variances(slopes[:, 0])[0]), noise._covariances()
        correlation = None if cov is None else cov / np.outer(stds, stds)
        eps = float(np.finfo(forward.matrix.dtype).eps)
        return Linear(tuple(range(len(slopes))), slopes, stds, correlation, eps=eps)

    @property
    def table(self) -> Table:
        """One without runs, in which to look up names."""
        return Table(np.zeros((0, len(self.names))), self.names, numbered(0))

    def correlations(self, rows: list[int], others: list[int]) -> Host | None:
        return None if self.correlation is None else self.correlation[np.ix_(rows, others)]

    def scaled(self, rows: list[int]) -> Float[np.ndarray, "rows dim"]:
        return self.slopes[rows] / self.stds[rows, None]

    def beside(self, existing: list[int]) -> tuple[Network, Host, Host | None]:
        """Their network; and all rows after it, in units of their noise, with its correlation.

        The noise of a new row is taken less the part that is predicted by that of the existing.
        """
        network = Network.of(self.scaled(existing), self.correlations(existing, existing))
        slopes, correlation = self.slopes / self.stds[:, None], self.correlation
        if network.whitener is not None and correlation is not None:
            shared = correlation[:, existing] @ network.whitener.T
            slopes -= (shared @ network.left * network.sizes) @ network.axes
            correlation = correlation - shared @ shared.T
            correlation[existing, existing] = 1
            spreads = np.sqrt(correlation.diagonal())
            slopes, correlation = (
                slopes / spreads[:, None],
                correlation / np.outer(spreads, spreads),
            )
        return network, network.after(slopes), correlation


def _basis(forecasts: Host, labels: list[Any]) -> tuple[Host, Host]:
    """Orthonormal rows that span the forecasts, and the matrix that gives those back."""
    norms = np.linalg.norm(forecasts, axis=1)
    if flat := [label for label, norm in zip(labels, norms, strict=True) if not norm]:
        raise ValueError(
            f"No parameter moves {listed(flat)}, so there is nothing to learn. Check the Jacobian, "
            "or take another target."
        )
    return forecasts @ (basis := spanning(forecasts.T)), basis.T


def _gain_about(after: Host) -> float:
    """From the slopes that are left of orthonormal forecasts."""
    return max(-float(np.log(np.linalg.svd(after, compute_uv=False)).sum()), 0.0)


def _ends(model: Linear, values: Any) -> tuple[Any, Any, bool, str]:
    """The interval, whether it is known, and the method."""
    if model.is_linearised:
        return 0 * values, values + math.inf, False, LINEARISED
    error = max(_PRECISION, _ROUNDINGS * model.eps)
    return values * (1 - error), values * (1 + error), True, "linear"


def _noise_entropy(model: Linear, rows: list[int]) -> float:
    own = model.correlations(rows, rows)
    shared = 0.0 if own is None else 0.5 * np.linalg.slogdet(own)[1]
    return float(shared + np.sum(np.log(model.stds[rows]) + 0.5 * (1 + LOG_2PI)))


def worth(
    model: Linear, names: Names, roles: Roles, offered: Candidates, count: int, is_variance: bool
) -> Selection:
    labels = [model.names[k] for k in roles.forecasts]
    mixing, basis = _basis(model.slopes[roles.forecasts], labels)
    prior_stds = np.linalg.norm(mixing, axis=1)
    present, slopes, correlation = model.beside(roles.existing)
    now, candidates = present.after(basis), dataclasses.replace(offered, existing=[])
    signal = Slopes(slopes, correlation, candidates, mixing @ now / prior_stds[:, None])
    kind = GaussianVarianceRanking if is_variance else GaussianRanking
    ranking = kind(signal, np.ones(slopes.shape[1]))
    chosen, gains = in_order(ranking, candidates, best_subsets(ranking, count)[0])
    rows = candidates.columns_of(chosen)
    new = Network.of(slopes[rows], None if correlation is None else correlation[np.ix_(rows, rows)])
    stds_now, stds = (np.linalg.norm(mixing @ own, axis=1) for own in (now, new.after(now)))

    whole = present.gain + new.gain
    baseline, gain = map(_gain_about, (now, new.after(now))) if labels else (present.gain, whole)
    entropy = whole + _noise_entropy(model, roles.existing + rows)
    notes, stderr = ((IS_LINEAR,), math.inf) if model.is_linearised else ((), 0.0)
    left = Uncertainty(tuple(map(str, labels)), prior_stds, stds, *_ends(model, stds), 0)
    return Selection(
        selected=tuple(candidates.names[k] for k in chosen),
        columns=tuple(rows),
        gains=tuple(gains),
        runners_up=tuple(
            runners_up(ranking, candidates, chosen, *own) for own in zip(chosen, gains, strict=True)
        ),
        survival=(),
        baseline=1 - float(np.mean((stds_now / prior_stds) ** 2)) if is_variance else baseline,
        cost=float(candidates.costs[list(chosen)].sum()),
        criterion="linear" + " variance" * is_variance,
        estimate=Estimate(gain, entropy, stderr, *_ends(model, gain), 0, notes),
        uncertainty=left if labels else None,
        present=tuple(stds_now.tolist()),
        **_retirements(present, names, roles.existing, mixing, basis, is_variance),
    )


def _retirements(
    present: Network,
    names: Names,
    existing: list[int],
    mixing: Host,
    basis: Host,
    is_variance: bool,
) -> dict[str, Any]:
    if not existing:
        return {}
    units, places = names.units(existing), {row: k for k, row in enumerate(existing)}
    thinning = Thinning(present, [[places[k] for k in rows] for _, rows in units], mixing, basis)
    nats, rises = thinning.losses()
    costs = np.mean(rises / np.sum(mixing**2, axis=1), axis=1) if is_variance else nats
    stds = np.sqrt(thinning.variances + rises)
    order = np.argsort(costs, kind="stable")
    return {
        "losses": tuple((units[k][0], float(costs[k]), tuple(stds[k].tolist())) for k in order),
        "spare": tuple(units[k][0] for k in thinning.spare()),
    }

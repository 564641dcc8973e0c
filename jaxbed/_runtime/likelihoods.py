"""Getting a likelihood ready for a driver. A user's own is checked and studied, once."""

import contextlib
import math

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host
from .._problem.likelihoods import AbstractLikelihood, BadOutputs, Likelihood
from .._problem.likelihoods.custom import Traits
from .agreement import disagreement
from .tracing import UNTRACEABLE, Program

# The nodes at which the two functions are compared, and the numbers that are drawn at each.
_NODES, _MOST_DRAWS, _MOST_NUMBERS = 4, 8192, 2**21
# Standard errors beyond which a correlation is no chance.
_SIGNIFICANT = 6.0
# The curvature stands for the information if the two are within this factor.
_ALIKE = 1.5
# The digests of the functions that were found to agree.
_AGREED: set[str] = set()


def _traced(likelihood: Likelihood, size: int) -> tuple[Likelihood, Program]:
    """In float64, unless the functions take nothing but float32."""

    def traced(own: Likelihood) -> tuple[Likelihood, Program]:
        def both(_: None, outputs: Array) -> Array:
            return own._one_log_prob(own._one_sample(jax.random.key(0), outputs), outputs)

        return own, Program.of(both, None, np.zeros(size))

    with contextlib.suppress(*UNTRACEABLE, TypeError, IndexError):
        return traced(likelihood)
    try:
        return traced(likelihood._in_single())
    except (*UNTRACEABLE, TypeError, IndexError) as error:
        raise ValueError(
            f"The Likelihood fails for {size} outputs: {str(error).splitlines()[0].rstrip('.')}. "
            "Write log_prob(y, outputs) and sample(key, outputs) with jax.numpy and jax.random."
        ) from error


@jax.jit
def _scores(likelihood: Likelihood, y: Array, outputs: Array, push: Array) -> tuple[Array, Array]:
    """Also their change under a `push` of the outputs."""
    return jax.vmap(lambda y: jax.jvp(lambda z: likelihood._score(y, z), (outputs,), (push,)))(y)


def _correlations(first: Host, second: Host) -> Host:
    first, second = (part - part.mean(axis=0) for part in (first, second))
    norms = np.outer(np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0))
    return first.T @ second / np.maximum(norms, 1e-300)


def _traits(likelihood: Likelihood, nodes: Host, ys: list[Host]) -> tuple[Traits, Host]:
    size, least = nodes.shape[1], _SIGNIFICANT / math.sqrt(len(ys[0]))

    def scores(k: int, push: Host) -> list[Host]:
        return [np.asarray(part) for part in _scores(likelihood, ys[k], nodes[k], push)]

    try:
        plain = [scores(k, np.zeros(size))[0] for k in range(len(nodes))]
    # A function without a derivative refuses with an error of its own.
    except Exception:
        plain = [np.zeros((1, size))]
    information = np.array([np.mean(one**2, axis=0) for one in plain])
    if not information.any():
        # Without a derivative, nodes count as apart if they are a tenth of their spread apart.
        return likelihood._traits._replace(is_differentiable=False), 10 / np.maximum(
            np.ptp(nodes, axis=0), 1e-30
        )
    # The covariance of y and a score is the derivative of y's mean. Ranks serve for heavy tails.
    ranks = [np.sign(y - np.median(y, axis=0)) for y in ys]
    moves = np.max(
        [np.abs(_correlations(*pair)).max(axis=0) for pair in zip(ranks, plain, strict=True)], 0
    )
    is_scale = (moves < least) & (np.median(information, axis=0) > 0)
    is_scale &= not is_scale.all()
    between = np.abs(_correlations(plain[0][:, ~is_scale], plain[0][:, ~is_scale]))
    is_coupled = bool(np.triu(between, 1).max() > least)
    push = ~is_scale / np.sqrt(np.maximum(information[0], 1e-300)) * (information[0] > 0)
    curvature, squares = -scores(0, push)[1] @ push, np.mean((plain[0] @ push) ** 2)
    # A curvature that varies much between data needs as many of them as the squared score does.
    is_smooth = bool(
        1 / _ALIKE < curvature.mean() / max(squares, 1e-300) < _ALIKE
        and curvature.std() < 0.1 * curvature.mean()
    )
    scales = tuple(np.flatnonzero(is_scale).tolist())
    is_centred = ys[0].shape[1] == size and not (is_coupled or scales)
    for y, node in zip(ys, nodes, strict=True) if is_centred else ():
        low, high = np.quantile(y, [0.1, 0.9], axis=0)
        is_centred &= bool(np.all((low <= node) & (node <= high)))
    traits = Traits(likelihood._traits.digest, True, is_smooth, is_coupled, scales, is_centred)
    return traits, np.sqrt(np.median(information, axis=0))


def _draws(likelihood: Likelihood, outputs: Host) -> list[tuple[int, Host]]:
    """At nodes from all over the range, since a normaliser may be right at some outputs only."""
    standard = (outputs - outputs.mean(axis=0)) / (outputs.std(axis=0) + 1e-300)
    places = (np.linspace(0.05, 0.95, _NODES) * len(outputs)).astype(int)
    entries = max(outputs.shape[1], likelihood._data_size(outputs.shape[1]))
    count, rng = int(np.clip(_MOST_NUMBERS // entries, 256, _MOST_DRAWS)), np.random.default_rng(0)
    rows = np.argsort(standard.sum(axis=1))[places].tolist()
    return [(row, likelihood._sample(rng, np.tile(outputs[row], (count, 1)))) for row in rows]


def _check_agreement(likelihood: Likelihood, outputs: Host) -> None:
    for row, y in _draws(likelihood, outputs):
        logs = likelihood._log_prob(y, outputs[row : row + 1])
        if not (np.isfinite(y).all() and np.isfinite(logs).all()):
            cause = "The Likelihood's sample, or log_prob of that sample, is not finite"
            raise BadOutputs(
                row, cause, "Check that the two agree, and that the outputs suit them."
            )
        if fault := disagreement(y, logs):
            remedy = "Include every constant, and give both the same parameters."
            raise BadOutputs(row, f"The Likelihood's {fault}", remedy)


def checked(
    likelihood: AbstractLikelihood, outputs: Float[np.ndarray, "nodes outputs"] | None, size: int
) -> AbstractLikelihood:
    """Fit to be compiled. Raises `BadOutputs` if these `outputs` of ordinary draws are unfit."""
    if outputs is not None:
        likelihood = likelihood._suited_to(outputs)
        likelihood._check(outputs)
    if not isinstance(likelihood, Likelihood):
        return likelihood
    with jax.enable_x64(True):
        likelihood, program = _traced(likelihood, size)
        program.check_indices(None, "The Likelihood")
        likelihood = likelihood._with(Traits(program.digest))
        if outputs is not None and program.digest not in _AGREED:
            _check_agreement(likelihood, outputs)
            _AGREED.add(program.digest)
    return likelihood


def prepared(
    likelihood: AbstractLikelihood, outputs: Float[np.ndarray, "nodes outputs"]
) -> AbstractLikelihood:
    """`checked`, and with all that the estimators want to know of it at outputs like these."""
    likelihood = checked(likelihood, outputs, outputs.shape[1])
    if not isinstance(likelihood, Likelihood):
        return likelihood._spelled_out(outputs.shape[1])
    with jax.enable_x64(True):
        rows, ys = zip(*_draws(likelihood, outputs), strict=True)
        return likelihood._with(*_traits(likelihood, outputs[list(rows)], list(ys)))

"""The user's own likelihood."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ..._base.arrays import Host, in_single, matmul, namespace
from .base import AbstractLikelihood, Working
from .censored import Censored
from .gaussian import GaussianNoise

# The Fisher information at a point is a mean over this many simulated data: of the curvature, which
# is often the same for all, or else of the squared score.
_CURVATURE_DRAWS, _SCORE_DRAWS = 8, 64
# The nodes at which the information is found for an embedding.
_EMBEDDING_NODES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class _Functions:
    """Equal for the same two functions, whether or not they can be hashed."""

    log_prob: Callable[[Any, Array], Any]
    sample: Callable[[Array, Array], Any]
    # Whether they must run in float32, as a scan must whose first state was made in that.
    is_single: bool = False

    def __hash__(self) -> int:
        return hash((id(self.log_prob), id(self.sample), self.is_single))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Functions)
            and (self.log_prob is other.log_prob and self.sample is other.sample)
            and self.is_single == other.is_single
        )

    def call(self, function: Callable[[Any, Array], Any], first: Any, outputs: Array) -> Any:
        return in_single(function, first, outputs) if self.is_single else function(first, outputs)


class Traits(NamedTuple):
    """What a driver has found out about the two functions. The defaults suit any."""

    # Of what they compute now. It is part of the key of compiled code.
    digest: str = ""
    is_differentiable: bool = True
    # Whether the mean curvature of `log_prob` is its information, as it is without kinks.
    is_smooth: bool = False
    # Whether the information couples outputs.
    is_coupled: bool = False
    # The outputs that leave the mean of y alone.
    scales: tuple[int, ...] = ()
    # Whether each entry of y lies about its own output.
    is_centred: bool = False


class Likelihood(AbstractLikelihood):
    """Your own distribution of the data, from two JAX functions.

    `outputs` is what the model returns, flattened. It need not have the length of y: it can hold a
    mean and a std. The drivers check once that the two functions agree.

    Args:
        log_prob: `log_prob(y, outputs)`, the normalised log density or log probability: a scalar.
        sample: `sample(key, outputs)`, which draws one y.

    Examples:
        >>> laplace = jb.Likelihood(
        ...     lambda y, means: jax.scipy.stats.laplace.logpdf(y, means).sum(),
        ...     lambda key, means: means + jax.random.laplace(key, means.shape),
        ... )
    """

    _functions: _Functions = eqx.field(static=True)
    _traits: Traits = eqx.field(static=True, repr=False)
    # The root of each output's usual information, once a driver has seen some outputs.
    _units: Float[Any, " outputs"] | None = eqx.field(repr=False)

    def __init__(
        self, log_prob: Callable[[Any, Array], Any], sample: Callable[[Array, Array], Any]
    ) -> None:
        if not (callable(log_prob) and callable(sample)):
            raise ValueError("Likelihood takes log_prob(y, outputs) and sample(key, outputs).")
        self._functions, self._traits, self._units = _Functions(log_prob, sample), Traits(), None

    @staticmethod
    def of(make: Callable[[Array], Any]) -> "Likelihood":
        """From `make(outputs)`, which returns a distribution of NumPyro or distrax."""
        if not callable(make) or (hasattr(make, "log_prob") and not isinstance(make, type)):
            raise ValueError("Likelihood.of takes a function, such as lambda m: Laplace(m, 1.0).")

        def sample(key: Array, outputs: Array) -> Any:
            draw = make(outputs).sample
            return draw(seed=key) if "seed" in inspect.signature(draw).parameters else draw(key)

        return Likelihood(lambda y, outputs: make(outputs).log_prob(y).sum(), sample)

    @staticmethod
    def gaussian(*, low: Any = None, high: Any = None) -> "Likelihood":
        """Gaussian noise whose std depends on x: the model returns `means, stds`, of one shape.

        As for `Censored`, a reading past `low` or `high` is reported as that limit.
        """
        unit, has_limits = GaussianNoise(std=1.0), low is not None or high is not None
        noise = Censored(unit, low=low if has_limits else -np.inf, high=high)

        def halves(outputs: Array) -> list[Array]:
            if len(outputs) % 2:
                raise ValueError(
                    f"Likelihood.gaussian takes a std for each mean, and the model gives "
                    f"{len(outputs)} outputs. Return `means, stds`, of one shape."
                )
            return jnp.split(outputs, 2)

        def log_prob(y: Array, outputs: Array) -> Array:
            logs = noise._log_probs(y, *halves(outputs))
            return jnp.where(noise._is_past(y), -jnp.inf, logs).sum()

        def sample(key: Array, outputs: Array) -> Array:
            means, stds = halves(outputs)
            return noise._clipped(means + stds * jax.random.normal(key, means.shape, means.dtype))

        return Likelihood(log_prob, sample)

    @property
    def log_prob(self) -> Callable[[Any, Array], Any]:
        return self._functions.log_prob

    @property
    def sample(self) -> Callable[[Array, Array], Any]:
        return self._functions.sample

    def _with(self, traits: Traits, units: Host | None = None) -> "Likelihood":
        other = Likelihood(self.log_prob, self.sample)
        vars(other).update(_functions=self._functions, _traits=traits, _units=units)
        return other

    def _in_single(self) -> "Likelihood":
        other = self._plain()
        vars(other).update(_functions=dataclasses.replace(self._functions, is_single=True))
        return other

    def _draw(self, key: Array, outputs: Array) -> Any:
        return self._functions.call(self.sample, key, outputs)

    def _plain(self) -> "Likelihood":
        return self._with(Traits(self._traits.digest))

    def _form(self, outputs: Any) -> Any:
        """The shape and type in which `sample` gives y, and `log_prob` gets it back."""
        row = jax.ShapeDtypeStruct(outputs.shape[-1:], outputs.dtype)
        form = jax.eval_shape(lambda row: self._draw(jax.random.key(0), row), row)
        if not isinstance(form, jax.ShapeDtypeStruct):
            raise ValueError("sample must return one array. Join its parts with jnp.concatenate.")
        return form

    def _one_log_prob(self, y: Array, outputs: Array) -> Array:
        form = self._form(outputs)
        y = y.reshape(form.shape).astype(form.dtype)
        value = jnp.asarray(self._functions.call(self.log_prob, y, outputs))
        if value.size != 1:
            raise ValueError(f"log_prob has the shape {value.shape}. Sum it over the entries of y.")
        return value.reshape(()).astype(outputs.dtype)

    def _one_sample(self, key: Array, outputs: Array) -> Array:
        return jnp.ravel(self._draw(key, outputs)).astype(outputs.dtype)

    def _log_prob(self, y: Any, outputs: Any) -> Any:
        if namespace(y, outputs) is np:
            with jax.enable_x64(True):
                return np.asarray(_log_prob_compiled(self._plain(), y, outputs))
        return jnp.vectorize(self._one_log_prob, signature="(y),(d)->()")(y, outputs)

    def _sample(self, random: Any, outputs: Any) -> Any:
        if namespace(outputs) is np:
            with jax.enable_x64(True):
                return _sample_in_blocks(self, random, outputs)
        return jax.vmap(self._one_sample)(jax.random.split(random, len(outputs)), outputs)

    def _score(self, y: Array, outputs: Array) -> Array:
        return jnp.nan_to_num(jax.grad(self._one_log_prob, 1)(y, outputs))

    def _is_location(self, outputs: Array) -> Host:
        return ~np.isin(np.arange(outputs.shape[-1]), self._traits.scales)

    def _one_root(self, outputs: Array) -> Array:
        """A lower root of the information, or of its diagonal. Scales stand apart, with a 1."""
        traits, is_location = self._traits, self._is_location(outputs)
        count = (
            _CURVATURE_DRAWS
            if traits.is_smooth
            else _SCORE_DRAWS + 4 * traits.is_coupled * len(outputs)
        )
        ys = jax.vmap(self._one_sample, (0, None))(
            jax.random.split(jax.random.key(0), count), outputs
        )

        def of_one(y: Array) -> Array:
            score = functools.partial(self._score, y)
            if not traits.is_smooth:
                return (
                    jnp.outer(score(outputs), score(outputs))
                    if traits.is_coupled
                    else score(outputs) ** 2
                )
            if traits.is_coupled:
                return -jax.jacfwd(score)(outputs)
            return -jax.jvp(score, (outputs,), (is_location.astype(outputs.dtype),))[1]

        information = jax.vmap(of_one)(ys).mean(axis=0)
        tiny = jnp.finfo(outputs.dtype).tiny ** 0.45
        if not traits.is_coupled:
            return jnp.sqrt(jnp.where(is_location, jnp.maximum(jnp.abs(information), tiny), 1))
        information = jnp.where(
            np.outer(is_location, is_location), information, np.diag(~is_location)
        )
        # Outputs that enter only through their sum leave it singular.
        ridge = 100 * jnp.finfo(outputs.dtype).eps * jnp.diag(information) + tiny
        return jnp.linalg.cholesky(information + jnp.diag(ridge))

    def _one_whiten(self, outputs: Array, vectors: Array) -> Array:
        root, vectors = self._one_root(outputs), vectors * self._is_location(outputs)[:, None]
        return matmul(root.T, vectors) if root.ndim == 2 else root[:, None] * vectors

    def _one_residual(self, y: Array, outputs: Array) -> Array:
        root, score = self._one_root(outputs), self._score(y, outputs) * self._is_location(outputs)
        return solve_triangular(root, score, lower=True) if root.ndim == 2 else score / root

    def _whiten(self, outputs: Any, vectors: Any) -> Any:
        return jnp.vectorize(self._one_whiten, signature="(d),(d,k)->(d,k)")(outputs, vectors)

    def _residual(self, y: Any, outputs: Any) -> Any:
        return jnp.vectorize(self._one_residual, signature="(y),(d)->(d)")(y, outputs)

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        if self._traits.is_centred:
            # Iteratively reweighted least squares: far out, a bounded score would make steps crawl.
            score, information = self._score(y, outputs), self._one_root(outputs) ** 2
            secant = score / (y - outputs)
            root = jnp.sqrt(jnp.where((secant > 0) & (secant < information), secant, information))
            return Working(score / root, root[:, None] * jacobian, -self._log_prob(y, outputs))
        working = super()._working(y, outputs, jacobian)
        if not self._has_scale:
            return working
        # The likelihood itself could rise without end as a scale shrinks.
        return working._replace(misfit=0.5 * jnp.sum(working.residual**2))

    def _embedded(self, outputs: Any) -> Any:
        if self._units is not None:
            return outputs * namespace(outputs).asarray(self._units, outputs.dtype)[None]
        some = jnp.asarray(outputs[:_EMBEDDING_NODES])
        roots = jax.vmap(self._with(Traits())._one_root)(some)
        return outputs * namespace(outputs).asarray(jnp.median(roots, axis=0))[None]

    def _check(self, outputs: Host) -> None:
        """Its drivers do, since that takes a compiled program."""

    def _of_outputs(self, kept: list[int]) -> "Likelihood":
        units = None if self._units is None else self._units[kept]
        return self._with(Traits(self._traits.digest), units)

    def _data_size(self, outputs: int) -> int:
        return self._form(jax.ShapeDtypeStruct((outputs,), jnp.result_type(float))).size

    def _pair_work(self, outputs: int) -> float:
        return 3.0 + 2.0 * max(outputs, self._data_size(outputs))

    @property
    def _has_pathwise_gradient(self) -> None:
        return None

    @property
    def _has_information(self) -> bool:
        return self._traits.is_differentiable

    @property
    def _has_heavy_tails(self) -> bool:
        return not (self._traits.is_smooth or self._has_scale)

    @property
    def _has_scale(self) -> bool:
        return bool(self._traits.scales)


_log_prob_compiled = jax.jit(Likelihood._log_prob)
_sample_compiled = jax.jit(Likelihood._sample)
# One size of block serves every count of rows.
_SAMPLED_AT_ONCE = 2048


def _sample_in_blocks(likelihood: Likelihood, rng: np.random.Generator, outputs: Host) -> Host:
    count, bare = -(-len(outputs) // _SAMPLED_AT_ONCE), likelihood._plain()
    blocks = np.resize(outputs, (count, _SAMPLED_AT_ONCE, outputs.shape[1]))
    parts = [_sample_compiled(bare, jax.random.key(rng.integers(2**31)), block) for block in blocks]
    return np.concatenate(parts)[: len(outputs)]

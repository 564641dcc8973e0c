"""A source of runs: a compiled model or an emulator, a simulator, or runs that are finished."""

import abc
import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..._base.arrays import Host, brief, is_double
from ..._problem.forecast import Forecast
from ..._problem.likelihoods import BadOutputs
from ..._problem.priors import Prior
from ..draws import digest_of, parameters_at
from ..kernel import placed
from ..tracing import OPAQUE_WORK

# A model is cheap if a million runs take under a minute.
CHEAP_WORK = 5e4
# Of a difference, in prior stds and towards the centre. Slopes then hold to about 1%, against both
# a model's curvature and outputs that keep only four digits of their spread.
_STEP = 0.01
# Beyond this many latents, nothing takes a run for each of them, or a matrix of them all, if a
# derivative can do the work.
MANY_LATENTS = 128
NOT_FINITE = "Narrow the prior, or make the model finite wherever the prior has mass."


class AbstractSource(abc.ABC):
    """Takes latents w, or parameters x, returns NumPy arrays in float64, and counts its `runs`.

    At ordinary draws from the prior a failure is an error that names x. At points that are
    `chosen` by us, such as probes and proposals, it gives NaN. With a `forecast`, the outputs end
    in its entries.
    """

    is_compiled = False
    # Of one run, and of one pass of a Jacobian, in pairs of a datum and a mixture component.
    work = pass_work = OPAQUE_WORK
    forecast: Forecast | None = None
    forecast_names: tuple[str, ...] = ()

    def __init__(self, forward: Any, prior: Prior, devices: Mesh | None) -> None:
        self.forward, self.prior, self.devices = forward, prior, devices
        self.runs, self.is_double, self.prior_digest = 0, is_double(), digest_of(prior)
        self.dtype: Any = np.dtype(float)  # of the outputs, once some are seen

    @abc.abstractmethod
    def outputs_at(
        self, x: Float[np.ndarray, "points size"], designs: Sequence[Any], *, chosen: bool = False
    ) -> list[Float[np.ndarray, "points outputs"]]: ...

    def outputs(self, w: Host, designs: Sequence[Any], *, chosen: bool = False) -> list[Host]:
        return self.outputs_at(self.parameters(w), designs, chosen=chosen)

    def solutions(self, x: Host) -> Any:
        """What it gives as the `solve` of a `FieldModel`."""
        return self.outputs_at(x, [None])[0]

    def states(self, rows: Host, *, latent: bool = True) -> Any:
        """What a search holds of these latents, or parameters, on each device."""
        return placed(self.parameters(rows) if latent else rows, self.devices)

    def derivative_passes(self, design: Any, outputs: int) -> int:
        """Those that a Jacobian takes beside the run itself."""
        return self.prior.dim

    def jacobians(
        self, w: Float[np.ndarray, "points dim"], design: Any, outputs: int
    ) -> tuple[Float[np.ndarray, "points outputs"], Float[np.ndarray, "points outputs dim"]]:
        """The outputs and their derivatives in w; NaN where that fails. A pass counts as a run.

        Here by differences. Slopes only shape proposals and control variates, so their errors can
        widen an interval and never shift it.
        """
        steps = np.where(w > 0, -_STEP, _STEP)
        moved = w[:, None] + steps[:, None] * np.eye(w.shape[1] + 1, w.shape[1], -1)
        (found,) = self.outputs(moved.reshape(-1, w.shape[1]), [design], chosen=True)
        found = np.broadcast_to(found, (len(found), outputs)).reshape(len(w), -1, outputs)
        with np.errstate(invalid="ignore"):
            return found[:, 0].copy(), (found[:, 1:] - found[:, :1]).mT / steps[:, None]

    def jacobian(
        self, w: Float[np.ndarray, " dim"], design: Any, outputs: int
    ) -> tuple[Float[np.ndarray, " outputs"], Float[np.ndarray, "outputs dim"]]:
        """The same at one point, however large it is."""
        values, slopes = self.jacobians(w[None], design, outputs)
        return values[0], slopes[0]

    def jacobian_runs(self, design: Any, outputs: int) -> float:
        """Those that `jacobian` takes; endless if it has only differences to give."""
        return math.inf

    def check_indices(self, design: Any) -> tuple[str, ...]:
        """Raises for an index out of range. Returns a warning on one that may be meant."""
        return ()

    def cost(self, designs: int) -> int:
        """The runs that one point takes at so many designs."""
        return designs

    def parameters(self, w: Float[np.ndarray, "points dim"]) -> Host:
        with jax.enable_x64(self.is_double):
            return parameters_at(self.prior, w, self.prior_digest)

    def uncounted(self) -> Self:
        """The same source, with a count of its own that starts at zero."""
        other = copy.copy(self)
        other.runs = 0
        return other

    @contextlib.contextmanager
    def naming(self, rows: Host, *, latent: bool = True) -> Iterator[None]:
        """Adds x to an error about the outputs at one of these latents, or parameters."""
        try:
            yield
        except BadOutputs as error:
            raise error.at(f"x = {brief(self.x_of(rows[error.row], latent))}") from None

    def x_of(self, row: Host, latent: bool) -> Host:
        return self.parameters(row[None])[0] if latent else row


def first_failure(outputs: Host) -> int | None:
    return None if (is_sound := np.isfinite(outputs).all(axis=1)).all() else int(is_sound.argmin())


def not_finite(x: Host, cause: str) -> ValueError:
    return ValueError(f"The model returned NaN or infinity for x = {brief(x)}. {cause}")

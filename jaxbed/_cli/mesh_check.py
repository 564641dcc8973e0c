"""Whether an answer would stand on a finer mesh, and whether it rests on an edge of that.

A second estimate on four or eight times the cells would cost many times the first. So both models
are linearised at the same few points, with slopes J of the sensors, R of the readings in hand and G
of the forecasts, and the ratio of their two answers is applied to ours. With C = (I + RᵀR)⁻¹ that
is

    ½ log det(I + J C Jᵀ)  for the gain, and  G (C⁻¹ + JᵀJ)⁻¹ Gᵀ  for the forecasts.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host, half_log_det
from .._base.text import listed
from .._bounds.linear.closed_forms import posterior_slopes
from .._entropy.mixture import gaussian_mixture
from .._estimate.linearised import secant_step, with_steps
from .._estimate.tempering import systematic
from .._io import schema
from .._io.problem_file import Study
from .._nodes.stream import Stream
from .._problem.likelihoods import AbstractLikelihood
from .._results.display import two_digits
from .._results.types import Estimate, Uncertainty
from .._runtime.sources import source_of
from .._runtime.sources.base import MANY_LATENTS, AbstractSource
from ..fem.conditions import Leakage, parts_of
from ..fem.elimination import MAX_NODES
from .designs import sensors_of
from .output import Rows

# The points at which the models are linearised. Their ratio varies little from one to the next.
_POINTS = 4
# An exact answer has next to no interval, and a change under this share of it is no matter.
_NEGLIGIBLE = 1e-3
_STEPS = (
    ("With cells of half the size", "Make the mesh finer, above all at wells and sensors"),
    ("With twice the terms in each field", "Raise `terms`"),
)


class _Slopes(NamedTuple):
    """In units of the noise, where there is any."""

    sensors: Float[np.ndarray, "points outputs dim"]
    readings: Float[np.ndarray, "points readings dim"]
    forecasts: Float[np.ndarray, "points forecasts dim"]


def _slopes(study: Study, design: Any, w: Host, widening: float) -> _Slopes:
    (forward, rest), prior, count = study.forward_at(design), study.before.prior, len(w)
    source = source_of(forward, prior, rest, None, study.forecasts)
    step = secant_step(source.dtype)

    def stepped(source: AbstractSource, design: Any) -> Host:
        """The outputs at each point, and after a step in each latent."""
        if prior.dim <= MANY_LATENTS:
            return source.outputs(with_steps(prior, w, step), [design])[0]
        size = source.outputs(w, [design])[0].shape[1]
        found = (source.jacobian(own, design, size) for own in w)
        return np.vstack([np.vstack([own, own + step * slopes.T]) for own, slopes in found])

    def slopes_of(values: Host, noise: AbstractLikelihood | None = None) -> Host:
        if noise is not None:
            equal = np.full(len(values), 1 / len(values))
            values = gaussian_mixture(values, noise._suited_to(values), equal).means
        values = np.reshape(values, (count, prior.dim + 1, -1))
        return (values[:, 1:] - values[:, :1]).mT / step

    found, readings = stepped(source, rest), np.zeros((count, 0, prior.dim))
    outputs, forecasts = np.hsplit(found, [found.shape[1] - len(study.spec.forecasts)])
    if study.readings is not None:
        read = stepped(source_of(study.readings.forward, prior, None, None), None)
        readings = slopes_of(read, study.readings.likelihood(widening))
    return _Slopes(slopes_of(outputs, study.before.noise.at(rest)), readings, slopes_of(forecasts))


def _answers(study: Study, slopes: _Slopes, columns: Any = slice(None)) -> Host:
    """The gain, and then the std that is left of each forecast."""
    sensors, readings, forecasts = (own[..., columns] for own in slopes)
    both, specs = np.concatenate([readings, sensors], axis=1), study.spec.forecasts

    def gain(known: Host) -> float:
        before, after = (np.concatenate([own, known], axis=1) for own in (readings, both))
        return float(np.mean(half_log_det(after) - half_log_det(before)))

    rows = [k for k, own in enumerate(specs) if own.name in study.target_names]
    targets = forecasts[:, rows] / np.reshape([specs[k].resolution for k in rows], (-1, 1))
    stds = np.sqrt(np.sum(posterior_slopes(both, forecasts) ** 2, axis=2).mean(axis=0))
    return np.append(gain(sensors[:, :0]) - (gain(targets) if rows else 0), stds)


def _on_the_finer(study: Study, finer: Study, w: Host) -> tuple[Host, Host, Host]:
    """Latents that give the same ground on both, and which of the second's the first has too.

    A field that is not truncated has other latents there, so both take it at its median.
    """
    w = w.copy()
    mine, theirs = ([place for _, place in own.solve.numbers] for own in (study, finer))
    moved = np.zeros((len(w), finer.before.prior.dim))
    moved[:, theirs], shared = w[:, mine], list(theirs)
    old, new = (
        np.delete(np.arange(own.shape[1]), places) for own, places in ((w, mine), (moved, theirs))
    )
    for first, second in zip(study.fields, finer.fields, strict=True):
        (own, old), (other, new) = np.split(old, [first.terms]), np.split(new, [second.terms])
        if first._modes is None or second._modes is None:
            w[:, own], shared = 0, shared + other.tolist()
            continue
        logs = np.tile(w[:, own] @ np.asarray(first._modes), 2**second.mesh.dim)
        roots = np.sqrt(second.mesh.volumes)
        modes = np.asarray(second._modes)[: first.terms] * roots
        moved[:, other[: first.terms]] = np.linalg.lstsq(modes.T, (logs * roots).T)[0].T
        shared += other[: first.terms].tolist()
    return w, moved, np.array(shared)


class MeshCheck(NamedTuple):
    """Each array has the gain, and then the std that is left of each forecast."""

    names: list[str]
    units: list[str]
    values: Host
    half_widths: Host
    # With cells and steps of half the size; and with twice the terms too.
    by_cells: Host
    by_both: Host

    @staticmethod
    def of(study: Study, design: Any, estimate: Estimate, left: Uncertainty | None) -> "MeshCheck":
        finer, rng = study.refined(), np.random.default_rng([study.seed, 4])
        w, widening = Stream(study.before.prior.dim, rng, 1).take(_POINTS), 1.0
        if study.fit is not None:
            weights, widening = np.asarray(study.fit.posterior.weights, float), study.fit.widening
            w = np.asarray(study.fit.posterior._latents)[systematic(weights, _POINTS, 0.5)]
        w, moved, shared = _on_the_finer(study, finer, w)
        ours = _answers(study, _slopes(study, design, w, widening))
        slopes = _slopes(finer, design, moved, widening)
        found = np.array([[estimate.eig], [estimate.lower], [estimate.upper]])
        if left is not None:
            found = np.hstack([found, [left.after, left.lower, left.upper]])
        values, half_widths = found[0], (found[2] - found[1]) / 2
        ratios = np.array([_answers(study, slopes, shared), _answers(study, slopes)]) + 1e-300
        names = ["EIG", *(own.name for own in study.spec.forecasts)]
        units = ["nats", *(f"± {own.unit}".strip() for own in study.spec.forecasts)]
        return MeshCheck(names, units, values, half_widths, *(values * ratios / (ours + 1e-300)))

    @property
    def has_terms(self) -> bool:
        return not np.allclose(self.by_cells, self.by_both, rtol=1e-9, atol=0)

    @property
    def rows(self) -> Rows:
        header = (
            "check of the mesh",
            "as found",
            "interval, ±",
            "on a finer mesh",
            "and with more terms",
        )
        rows = zip(*self, strict=True)
        spelt = [
            (f"{name}, {unit}", f"{a:.3g}", two_digits(b), f"{c:.3g}", f"{d:.3g}")
            for name, unit, a, b, c, d in rows
        ]
        return [row[: 4 + self.has_terms] for row in (header, *spelt)]

    @property
    def fields(self) -> list[dict[str, Any]]:
        keys = "name", "unit", "value", "half_width", "on_a_finer_mesh", "with_more_terms"
        return [dict(zip(keys, row, strict=True)) for row in zip(*self, strict=True)]

    @property
    def warnings(self) -> list[str]:
        """Two changes that pass the interval only together are put down to the greater."""
        allowed = np.maximum(self.half_widths, _NEGLIGIBLE * self.values)
        changes = np.diff([self.values, self.by_cells, self.by_both], axis=0)
        is_greater = abs(changes) == abs(changes).max(axis=0)
        is_over = (abs(changes) > allowed) | (is_greater & (abs(changes.sum(axis=0)) > allowed))
        warnings, names = [], ["the EIG", *(f"the ± of {name!r}" for name in self.names[1:])]
        for (cause, remedy), own, rows in zip(_STEPS, changes, is_over, strict=True):
            shares = [f"{names[k]} by {own[k] / self.values[k]:+.1%}" for k in np.flatnonzero(rows)]
            text = f"{cause} the answer would leave its interval: {', '.join(shares)}. {remedy}."
            warnings += [text] * bool(shares)
        return warnings


def checked(
    study: Study, design: Any, estimate: Estimate, left: Uncertainty | None
) -> tuple[MeshCheck | None, list[str]]:
    """With all warnings. An answer is not lost if its check cannot be made."""
    if not isinstance(study.spec.model, schema.OnAMesh) or study.mesh is None:
        return None, []
    warnings = _on_the_edges(study, design)
    if not study.spec.estimate.check_mesh:
        return None, warnings
    try:
        if len(study.mesh.points) + len(study.mesh._edges) > MAX_NODES:
            raise ValueError(f"That would have over {MAX_NODES:,} nodes.")
        if any(isinstance(own, schema.FromFunction) for own in study.spec.forecasts):
            raise ValueError("A forecast's own function is written for this one.")
        check = MeshCheck.of(study, design, estimate, left)
    except ValueError as error:
        remedy = "Check it yourself, and set check_mesh = false in [estimate]."
        return None, [f"The answer was not checked on a finer mesh. {error} {remedy}", *warnings]
    return check, check.warnings + warnings


def _on_the_edges(study: Study, design: Any) -> list[str]:
    """Sensors within a cell of an edge that is tight only because the file says nothing of it."""
    import shapely

    model: Any = study.spec.model
    mesh, sensors = study.mesh, sensors_of(study, design)
    assert mesh is not None and sensors is not None
    # The top and the bottom of ground are tight as a rule, and a part ends where its mesh does.
    if (isinstance(model, schema.Plume) and model.flow is None) or (
        mesh.dim == 3 and not model.layers
    ):
        return []
    conditions = study._inputs.conditions((getattr(model, "flow", None) or model).boundaries)
    on_edges = {name: own for name, own in conditions.items() if not isinstance(own, Leakage)}
    told = [mesh._keys(edges) for edges, _ in parts_of(mesh, on_edges).values()]
    silent = mesh._outline[~np.isin(mesh._keys(mesh._outline), np.concatenate([[-1], *told]))]
    if mesh.dim == 3:
        silent = silent[np.isin(mesh._keys(silent), mesh._keys(mesh.boundaries["sides"]))]
    lines = shapely.convex_hull(shapely.linestrings(mesh.points[silent][..., :2]))
    names = study.designs.sensor_names(len(sensors))
    near = [
        names[k]
        for k in range(len(study.designs.fixed), len(sensors))
        if shapely.dwithin(lines, shapely.Point(sensors[k, :2]), shapely.length(lines) / 2).any()
    ]
    text = (
        f"The design puts {listed(near)} at an edge that the file does not describe, and which is "
        "so taken to let nothing through. If that is true, say so among the boundaries: outline = "
        '{ kind = "neumann", flux = 0.0 }. If the ground goes on there, move the edge out and give '
        "[sensors] a `region`."
    )
    return [text] * bool(near)

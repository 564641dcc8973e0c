"""An adaptive study as JSON: its data, its particles, its space and its next design.

Functions are not stored. They come from the problem, or the study, that it is loaded with, which
must give the stored witness again.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Host, power_of_two_above, to_device
from .._base.prisms import Prism
from .._estimate.tempering import Particles
from .._problem.forecast import Forecast
from .._problem.problem import Problem, is_same_witness
from .._search.spaces import Box, Choice, Sensors, Shares, Times
from .._studies.adaptive import FEWEST_PARTICLES, Adaptive, assembled, at_latents, held_for
from .._studies.belief import Belief
from .._studies.choice import Points
from .._studies.compiled import Given, Held
from .._studies.setting import Data, Setting, forecasts_at
from .._studies.step import State, first_state
from .encoding import decode_design, encode_design, finite

KIND, FORMAT = "adaptive", 1
_SPACES: dict[str, tuple[type, tuple[str, ...]]] = {
    "box": (Box, ("low", "high", "log", "integer")),
    "times": (Times, ("count", "low", "high", "min_gap", "fixed")),
    "choice": (Choice, ("options", "count", "repeat")),
    "shares": (Shares, ("count", "total")),
    "sensors": (Sensors, ("count", "region", "min_spacing", "fixed", "forbidden")),
}
# Stands where a file cannot hold one.
_FUNCTION = "function"
# The particles at which the witness is taken.
_WITNESSES = 4
# Their log likelihoods may differ by so many nats, and by this share, as between two precisions.
_SAME_LOGS = 0.05, 1e-3


def _encode_place(place: Any, dim: int) -> Any:
    """A shape as GeoJSON; and all else, or what is in space, as `Sensors` takes it."""
    if isinstance(place, Prism):
        return np.column_stack([np.reshape(place.plan.bounds, (2, 2)), place[1:]]).tolist()
    shape = getattr(place, "__geo_interface__", place)
    is_track = isinstance(shape, dict) and shape["type"] in ("MultiPoint", "MultiLineString")
    return shape["coordinates"] if is_track and dim == 3 else shape


def _encode_space(space: Any) -> Any:
    if isinstance(space, dict) and all(isinstance(name, str) for name in space):
        return {"dict": {name: _encode_space(part) for name, part in space.items()}}
    if type(space) in (list, tuple):
        return {type(space).__name__: list(map(_encode_space, space))}
    for kind, (family, names) in _SPACES.items():
        if type(space) is family:
            stored = {name: getattr(space, name) for name in names}
            if isinstance(space, Box):
                stored |= {
                    own: np.reshape(stored[own], space.low.shape) for own in ("log", "integer")
                }
            if isinstance(space, Sensors):
                stored["region"] = _encode_place(space.region, space._dim)
                stored["forbidden"] = [_encode_place(own, space._dim) for own in space.forbidden]
                for name in ("sites", "on"):
                    if (own := getattr(space, name)) is not None:
                        stored[name] = _encode_place(own, space._dim)
            return {kind: stored}
    raise ValueError(
        f"A space in a {type(space).__name__} cannot be saved. Use tuples, lists and dicts with "
        "string keys."
    )


def _decode_space(stored: dict[str, Any]) -> Any:
    ((kind, parts),) = stored.items()
    if kind == "dict":
        return {name: _decode_space(part) for name, part in parts.items()}
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](map(_decode_space, parts))
    if kind == "sensors":
        from shapely.geometry import shape

        def place(own: Any) -> Any:
            return shape(own) if isinstance(own, dict) else own

        parts = {name: place(own) for name, own in parts.items()}
        parts["forbidden"] = list(map(place, parts["forbidden"]))
    return _SPACES[kind][0](**parts)


def _witness(setting: Setting, state: State) -> dict[str, Any]:
    """Numbers that tell one prior, model, noise and forecast from another."""
    particles = state.belief.particles
    w = particles.w[jax.lax.top_k(particles.log_weights, min(_WITNESSES, len(particles.w)))[1]]
    x, logs = at_latents(setting, w, state.data)
    found = {"prior": x, "model": setting.pushed(x).outputs(state.design), "noise": logs}
    if setting.support:
        found["prior"] = jnp.hstack(
            [setting.support[0].ravel(), jax.nn.softmax(setting.support[1])]
        )
    if (forecast := setting.forecast) is not None:
        found["target"] = jax.vmap(lambda x: forecasts_at(setting.problem.forward, forecast, x))(x)
    return found


def record(study: Adaptive) -> dict[str, Any]:
    given, (key, belief, data, chosen, design, *counts) = study._held.given, study._alone("save")
    count, designs = int(data.count), jax.tree.map(np.asarray, data.designs)
    is_function = isinstance(given.target, Forecast)
    return {
        "format": FORMAT,
        "kind": KIND,
        "space": _encode_space(given.space),
        "target": _FUNCTION if is_function else np.asarray(given.target),
        "constraint": None if given.constraint is None else _FUNCTION,
        # Each array has a row for each round.
        "designs": encode_design(jax.tree.map(lambda rows: rows[:count], designs)),
        "ys": np.asarray(data.ys)[:count],
        "next": encode_design(design),
        "key": key,
        **chosen._asdict(),
        **dict(zip(State._fields[-len(counts) :], counts, strict=True)),
        "log_evidence": belief.log_evidence,
        "alarm": belief.alarm,
        "witness": study._held.run(_witness, study._state),
        "latents": belief.particles.w,
        "log_weights": belief.particles.log_weights,
        "logs": belief.particles.logs,
    }


def given_in(stored: dict[str, Any]) -> tuple[Given, int]:
    """Without its problem; and the count of particles."""
    target, constraint = stored["target"], stored["constraint"]
    is_of_indices = isinstance(target, list) and all(type(index) is int for index in target)
    if constraint not in (None, _FUNCTION) or not (is_of_indices or target in (None, _FUNCTION)):
        raise ValueError("its target or its constraint is of no known form")
    own: Any = None, _decode_space(stored["space"]), target, constraint
    return Given(*own), len(finite(stored["log_weights"]))


def held_of(given: Given, particles: int, begun: Problem | Adaptive | None) -> Held:
    if begun is None:
        raise ValueError(
            "A file holds no functions. Give the problem that this study began with: "
            "load(path, problem=problem)."
        )
    own = begun._held.given if isinstance(begun, Adaptive) else Given(begun, None, None, None)
    for name, kind in (("target", Forecast), ("constraint", Callable)):
        if getattr(given, name) != _FUNCTION:
            own = own._replace(**{name: getattr(given, name)})
        elif not isinstance(getattr(own, name), kind):  # type: ignore[arg-type]
            raise ValueError(
                f"This study's {name} is a function, which a file cannot hold. Begin the study as "
                f"before, and give that: load(path, problem=Adaptive(..., {name}={name}))."
            )
    # A finite prior, whose points may be fewer, takes no notice of this count.
    return held_for(own._replace(space=given.space), max(particles, FEWEST_PARTICLES))


def state_of(stored: dict[str, Any], held: Held) -> State | None:
    """None if it is of another prior, or of data of another size."""
    blank = jax.eval_shape(lambda key: first_state(held.setting, key), jax.random.key(0))
    (count, dim), ys = finite(stored["latents"]).shape, finite(stored["ys"])
    if count != len(stored["log_weights"]):
        raise ValueError("the parts of the study do not fit together")
    if (count, dim) != blank.belief.particles.w.shape or ys.size != len(ys) * held.setting.y_size:
        return None
    room = max(len(blank.data.ys), power_of_two_above(len(ys)))

    def padded(rows: Host, form: Any) -> Array:
        rows = finite(rows).reshape(len(ys), *form.shape[1:])
        return to_device(np.resize(rows, (room, *form.shape[1:])), form.dtype)

    def like(form: Any, value: Any) -> Array:
        return to_device(finite(value).reshape(form.shape), form.dtype)

    particles = Particles(stored["latents"], stored["log_weights"], stored["logs"])
    parts = {name: stored[name] for name in ("key", "effort", "recoveries", "refusals")} | {
        "belief": Belief(particles, stored["log_evidence"], stored["alarm"]),
        "chosen": Points(stored["places"], stored["steps"]),
        "design": decode_design(stored["next"]),
    }
    designs = jax.tree.map(padded, decode_design(stored["designs"]), blank.data.designs)
    return State(
        data=Data(designs, padded(ys, blank.data.ys), like(blank.data.count, len(ys))),
        **{name: jax.tree.map(like, getattr(blank, name), own) for name, own in parts.items()},
    )


def resumed(held: Held, state: State | None, witness: dict[str, Host]) -> Adaptive:
    found = {} if state is None else held.run(_witness, state)
    for name in ("prior", "model", "noise", "target"):
        saved, own = witness.get(name, np.zeros(1)), found.get(name, np.zeros(1))
        is_same = (
            np.allclose(saved, own, *_SAME_LOGS[::-1])
            if name == "noise"
            else is_same_witness(saved, own)
        )
        if state is None or not is_same:
            raise ValueError(
                f"This {name if found else 'problem'} is not the one that the study was saved "
                "with. Give the problem that it began with, before any of its data."
            )
    assert state is not None
    return assembled(held, state)

"""Results as JSON, and tables as CSV."""

import contextlib
import csv
import dataclasses
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.files import read_text, write_atomically
from .._problem.priors import Prior
from .._problem.problem import Problem
from .._results.types import (
    Comparison,
    ErrorTerms,
    Estimate,
    Optimum,
    Rehearsal,
    Selection,
    Uncertainty,
)
from .._studies.adaptive import Adaptive
from . import linear_posteriors, posteriors, studies
from .encoding import decode_design, encode_design, plain

FORMAT = 1
_KINDS: dict[str, Any] = {
    "estimate": Estimate,
    "optimum": Optimum,
    "selection": Selection,
    "comparison": Comparison,
    "error_terms": ErrorTerms,
    "uncertainty": Uncertainty,
    "rehearsal": Rehearsal,
}
_POSTERIORS: dict[str, Any] = {own.KIND: own.build for own in (posteriors, linear_posteriors)}
# A result has these only where they apply, and files from before them have none.
_OF_A_LINEAR_MODEL = ("present", "losses", "spare")
_OPTIONAL = ("search_evaluations", "starts", "uncertainty", *_OF_A_LINEAR_MODEL)
Result = Estimate | Optimum | Selection | Comparison | ErrorTerms | Uncertainty | Rehearsal


def record(result: Result, **extra: Any) -> dict[str, Any]:
    """The stored form. The fields of a result's `Estimate` stand at the top level."""
    kind = next((name for name, kind in _KINDS.items() if type(result) is kind), None)
    if kind is None:
        raise ValueError(f"Only results such as an Estimate can be saved; got {result!r:.60}.")
    fields = dict(vars(result))
    if isinstance(result, Optimum):
        fields |= {"design": encode_design(result.design), "path": encode_design(result.path)}
        if not result.starts:  # it was loaded from a file without them
            del fields["starts"], fields["search_evaluations"]
    if isinstance(result, Rehearsal):
        return plain({"format": FORMAT, "kind": kind, **extra, **fields})
    if isinstance(result, Selection) and not result.criterion.startswith("linear"):
        fields = {name: own for name, own in fields.items() if name not in _OF_A_LINEAR_MODEL}
    if fields.get("uncertainty", 0) is None:
        del fields["uncertainty"]
    estimate = vars(fields.pop("estimate")) if "estimate" in fields else {}
    return plain({"format": FORMAT, "kind": kind, **estimate, **extra, **fields})


def as_json(content: dict[str, Any]) -> str:
    """One key to a line."""
    lines = (
        f"  {json.dumps(k)}: {json.dumps(plain(v), allow_nan=False)}" for k, v in content.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, a posterior or an adaptive study as JSON, atomically.

    Args:
        result: What a driver returned, `condition` too; the `prior` of that; or an `Adaptive`.
        path: The file.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> jb.save(found := jb.eig(line, [-2.0, 2.0], key=key), "gain.json")
        >>> jb.load("gain.json") == found
        True
    """
    if isinstance(result, Adaptive):
        stored = studies.record(result)
    else:
        stored = (
            posteriors.record(result) if isinstance(result, Problem | Prior) else record(result)
        )
    write_atomically(Path(path), as_json(stored))


def read_record(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(read_text(path, 2**28))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON, or is cut short ({error}).") from None
    if not isinstance(stored, dict) or type(stored.get("format")) is not int:
        raise ValueError(f"{path} is not a jaxbed result: it has no format number.")
    if stored["format"] != FORMAT:
        raise ValueError(f"{path} has format {stored['format']}, not {FORMAT}. Upgrade jaxbed.")
    return stored


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _build(kind: Any, stored: dict[str, Any]) -> Any:
    def field(name: str, annotation: Any) -> Any:
        if name == "estimate":
            return _build(Estimate, stored["estimate"] if kind is Rehearsal else stored)
        value = stored[name]
        if name in ("fixed", "random"):
            return value and _build(Rehearsal, value)
        if name == "upper" and kind in (Rehearsal, Uncertainty):
            return np.nan_to_num(np.asarray(value, float), nan=math.inf)
        if name == "uncertainty":
            return _build(Uncertainty, value)
        if name == "estimates":
            return tuple(_build(Estimate, one) for one in value)
        if name in ("design", "path"):
            return decode_design(value)
        if annotation is float:
            if value is None and name in ("upper", "stderr"):
                return math.inf
            if not math.isfinite(value):
                raise ValueError(f"{name} is {value}")
            return float(value)
        return np.asarray(value, float) if name in arrays else _tuples(value)

    arrays = ("history", "difference", "lower", "upper", "before", "after", "by_round")
    fields = [
        one for one in dataclasses.fields(kind) if one.name in stored or one.name not in _OPTIONAL
    ]
    return kind(**{one.name: field(one.name, one.type) for one in fields})


def load(path: str | os.PathLike[str], *, problem: Problem | Adaptive | None = None) -> Any:
    """Read what `save` wrote, or the `result.json` of `place`, `eig` or `select`, or its folder.

    Args:
        path: The file, or the folder of a command's results.
        problem: For a posterior or an `Adaptive`, the problem that the study began with. A file
            holds no functions, so without it a posterior comes back as a prior, for
            `Problem(forward, prior, noise)`. For an `Adaptive` with a `Forecast` or a constraint,
            give a new `Adaptive` that has those.

    Returns:
        The result; the problem after its data; or the study, with the same next design.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> jb.save(found := jb.eig(line, [-2.0, 2.0], key=key), "gain.json")
        >>> jb.load("gain.json") == found
        True
    """
    path = Path(path)
    stored = read_record(path / "result.json" if path.is_dir() else path)
    kind = stored.get("kind")
    if kind not in [*_KINDS, *_POSTERIORS, studies.KIND]:
        raise ValueError(f"{path} is of kind {kind!r}. Read it with json.load.")
    takes: Any = (Problem, Adaptive) if kind == studies.KIND else (Problem,) * (kind in _POSTERIORS)
    if problem is not None and not isinstance(problem, takes):
        raise ValueError(
            f"problem= takes a Problem, for a saved posterior or study. {path} is a {kind}."
        )
    if kind == studies.KIND:
        return _study(path, stored, problem)
    with _as_damage(path):
        if kind not in _POSTERIORS:
            return _build(_KINDS[kind], stored)
        posterior = _POSTERIORS[kind](stored)
    assert not isinstance(problem, Adaptive)
    return posteriors.resumed(posterior, problem)


def _study(path: Path, stored: dict[str, Any], begun: Problem | Adaptive | None) -> Adaptive:
    with _as_damage(path):
        given, particles = studies.given_in(stored)
    held = studies.held_of(given, particles, begun)
    with _as_damage(path):
        state = studies.state_of(stored, held)
        witness = {name: np.asarray(own, float) for name, own in stored["witness"].items()}
    return studies.resumed(held, state, witness)


@contextlib.contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Run or save it again.") from None


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        return (
            f"'{value}"
            if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
            else value
        )

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(cell, plain(list(row))) for row in rows])
    return out.getvalue()

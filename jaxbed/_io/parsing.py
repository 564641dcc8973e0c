"""Reading a problem file, with a message for the first key that is wrong."""

import contextlib
import difflib
import re
import tomllib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pydantic

from .._base.files import read_text
from . import schema
from .schema import FORMAT, ProblemFile, Section


def parse(path: Path) -> tuple[ProblemFile, str]:
    """The checked content, and the text."""
    text = read_text(path, 2**22)
    try:
        raw = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1] if line else ""
        hint = " Write paths with /, or in single quotes." if "\\" in shown else ""
        raise ValueError(f"{path} is not valid TOML: {error}: {shown!r:.80}.{hint}") from None
    if raw.get("format", FORMAT) != FORMAT:
        raise ValueError(f"{path} has format {raw['format']!r}, not {FORMAT}. Upgrade jaxbed.")
    try:
        return ProblemFile.model_validate(raw), text
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one; say the first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise ValueError(f"{path}: {_describe(faults[0], raw)}") from None


def _sections(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for part in typing.get_args(annotation) for section in _sections(part)]


def _follow(location: tuple[Any, ...], raw: Any) -> tuple[str, list[type[Section]]]:
    """The dotted key at pydantic's location, and the sections that can stand there."""
    key, sections = "", _sections(ProblemFile)
    for step in location:
        if isinstance(raw, dict) and step not in raw and step == raw.get("kind"):
            sections = [
                s for s in sections if step in typing.get_args(s.model_fields["kind"].annotation)
            ]
        elif (isinstance(raw, dict) and step in raw) or (
            isinstance(raw, list) and isinstance(step, int)
        ):
            key, raw = key + (f"[{step}]" if isinstance(step, int) else f".{step}"), raw[step]
            fields = [s.model_fields[step] for s in sections if step in s.model_fields]
            sections = _sections(fields[0].annotation) if fields else sections
    return key.lstrip("."), sections


def suggest(word: Any, choices: list[str]) -> str:
    near = difflib.get_close_matches(str(word).lower(), choices, 1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(choices)}."


def _describe(fault: Any, raw: dict[str, Any]) -> str:
    location, kind = fault["loc"], fault["type"]
    if kind in ("extra_forbidden", "missing"):
        key, sections = _follow(location[:-1], raw)
        place = f"[{key}]" if key else "the top level"
        if kind == "missing":
            return f"{place} needs the key {location[-1]!r}."
        known = [name for section in sections for name in section.model_fields]
        return f"unknown key {location[-1]!r} in {place}. {suggest(location[-1], known)}"
    key = _follow(location, raw)[0]
    if kind == "union_tag_invalid":
        kinds = re.findall(r"'(\w+)'", fault["ctx"]["expected_tags"])
        tag = fault["ctx"]["tag"]
        return f"unknown kind {tag!r} in [{key}]. {suggest(tag, kinds)}"
    if kind == "union_tag_not_found":
        near = difflib.get_close_matches("kind", list(fault["input"]), 1)
        return f"[{key}] needs the key 'kind'" + (f", not {near[0]!r}." if near else ".")
    wanted = "Input should be a table" if kind.startswith("model_") else fault["msg"]
    return f"{key} is {fault['input']!r:.60}. {wanted}."


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Says in which file a fault lies."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def check_tables(spec: schema.ProblemFile, path: Path) -> None:
    """Raises for those that do not go together."""
    if spec.wells and not isinstance(spec.model, schema.Elliptic):
        raise ValueError(f'{path}: [wells] needs [model] kind = "elliptic".')
    if spec.wells and spec.forecasts:
        raise ValueError(
            f"{path}: new [wells] would change the [[forecasts]] themselves. Place the wells "
            "first, list them in [model], and then ask for forecasts."
        )
    if spec.times and not isinstance(spec.model, schema.InTime):
        raise ValueError(
            f'{path}: [times] is for a pumping test or a plume. See kind = "times" in [design].'
        )
    if spec.design and (spec.sensors or not isinstance(spec.model, schema.Python)):
        raise ValueError(f'{path}: [design] is for kind = "python", in place of [sensors].')
    if spec.sensors and isinstance(spec.model, schema.Deconvolution):
        raise ValueError(f"{path}: deconvolution has no sensors. Remove [sensors].")
    if spec.readings and not isinstance(spec.model, schema.OnAMesh):
        raise ValueError(
            f"{path}: [readings] are for a model on a mesh. In a Python model's own file, give "
            "its problem the data with jaxbed.condition."
        )

"""What a PEST control file says of parameters, observations and forecasts."""

import dataclasses
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Host
from ..._base.text import fold, listed
from ..._tables.cells import spelled
from ..tables import pest
from ..tables.reading import Reading
from ..tables.side import SideTable
from .covariances import Block
from .matrices import check_distinct, numbers_in

_PARAMETER = ("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd")
_OBSERVATION = ("obsnme", "obsval", "weight", "obgnme")
_TRANSFORMS = ("none", "log", "fixed", "tied")
# PEST++ and pyEMU take the bounds to be so many stds apart.
_SIGMA_RANGE = "4"
_OPTION = re.compile(r"(\w+)\s*\(([^)]*)\)")


class Parameters(NamedTuple):
    names: list[str]
    transforms: Host
    low: Host
    high: Host
    # NaN where none is stated. That of a log-transformed one is of its log10.
    stds: Host


class Observations(NamedTuple):
    names: list[str]
    values: Host
    weights: Host
    groups: Host
    stds: Host


@dataclasses.dataclass(frozen=True)
class Control:
    path: Path
    parameters: Parameters
    observations: Observations
    # The names of its equations of prior information.
    equations: list[str]
    # The groups whose noise is a covariance matrix, in the place of weights.
    covariances: dict[str, Path]
    options: dict[str, str]

    @staticmethod
    def read(path: Path, reading: Reading) -> "Control":
        sections = pest.sections(path, reading.encoding)
        table = _Sections(path, sections, Reading(encoding=reading.encoding, decimal="."))
        own = table.columns("parameter data", _PARAMETER)
        parameters = Parameters(
            own.texts("parnme"),
            np.array([fold(one) for one in own.texts("partrans")]),
            *map(own.numbers, ("parlbnd", "parubnd", "standard_deviation")),
        )
        own = table.columns("observation data", _OBSERVATION)
        observations = Observations(
            own.texts("obsnme"),
            own.numbers("obsval"),
            own.numbers("weight"),
            np.array([fold(one) for one in own.texts("obgnme")]),
            own.numbers("standard_deviation"),
        )
        groups = (cells for _, cells in sections.get("observation groups", ()))
        # A number after a group's name is its share of the objective function.
        files = {fold(own[0]): own[-1] for own in groups if own[1:] and not _is_number(own[-1])}
        covariances = {group: pest.beside(path, name) for group, name in files.items()}
        control = Control(
            path, parameters, observations, table.equations(), covariances, table.options()
        )
        control._check(sections.get("control data", []))
        return control

    def _check(self, data: list[pest.Line]) -> None:
        path, parameters, observations = self.path, self.parameters, self.observations
        found = [len(parameters.names), len(observations.names)]
        if data[1:] and (stated := data[1][1][:2]) != list(map(str, found)):
            raise ValueError(
                f"{path} is cut short, or damaged: its control data state {listed(stated)} "
                f"parameters and observations, and it has {found[0]:,} and {found[1]:,}. Run "
                "PESTCHEK on it."
            )
        check_distinct(parameters.names, f"{path} has more than one parameter")
        check_distinct(observations.names, f"{path} has more than one observation")
        for k in np.flatnonzero(~np.isin(parameters.transforms, _TRANSFORMS))[:1]:
            raise ValueError(
                f"{path}: {parameters.names[k]!r} is {str(parameters.transforms[k])!r:.40}. A "
                f"parameter is one of {listed(_TRANSFORMS)}."
            )
        is_sound = (observations.weights >= 0) & (observations.weights < np.inf)
        is_sound &= ~((observations.stds <= 0) & (observations.weights > 0))
        for k in np.flatnonzero(~is_sound)[:1]:
            raise ValueError(
                f"{path}: {observations.names[k]!r} needs a weight of 0 or more, and any "
                "standard_deviation must be positive."
            )

    def parameters_that_are(self, *transforms: str) -> list[str]:
        rows = np.flatnonzero(np.isin(self.parameters.transforms, transforms))
        return [self.parameters.names[k] for k in rows]

    @property
    def forecasts(self) -> list[str]:
        named = self.options.get("forecasts") or self.options.get("predictions", "")
        return named.replace(",", " ").split()

    @property
    def sigma_range(self) -> float:
        text = self.options.get("par_sigma_range", _SIGMA_RANGE)
        if not (_is_number(text) and 0 < numbers_in(text)[0] < np.inf):
            raise ValueError(f"{self.path}: par_sigma_range must be positive; got {text!r:.40}.")
        return float(numbers_in(text)[0])

    def prior(self) -> Block:
        """From the bounds. Like the Jacobian, it is of the values before scale and offset."""
        names, transforms, low, high, stds = self.parameters
        with np.errstate(all="ignore"):
            spans = np.where(transforms == "log", np.log10(high / low), high - low)
        stds = np.where(np.isnan(stds), spans / self.sigma_range, stds)
        is_free = np.isin(transforms, ("none", "log"))
        for k in np.flatnonzero(is_free & ~((stds > 0) & (stds < np.inf)))[:1]:
            raise ValueError(
                f"{self.path}: the bounds of {names[k]!r}, {low[k]:g} and {high[k]:g}, give it no "
                "prior. The upper must be higher, and under log both positive. Or fix it."
            )
        return Block(self.path, names, stds**2)


def _is_number(text: str) -> bool:
    try:
        return len(numbers_in(text)) == 1
    except ValueError:
        return False


class _Columns(NamedTuple):
    path: Path
    cells: dict[str, list[Any]]

    def texts(self, heading: str) -> list[str]:
        return list(map(spelled, self.cells[heading]))

    def numbers(self, heading: str) -> Host:
        """NaN for a blank."""
        texts, names = (
            [own or "nan" for own in self.texts(heading)],
            next(iter(self.cells.values())),
        )
        if all(map(_is_number, set(texts))):
            return numbers_in(" ".join(texts))
        name, text = next(own for own in zip(names, texts, strict=True) if not _is_number(own[1]))
        raise ValueError(f"{self.path}: the {heading} of {name!r}, {text!r:.40}, is not a number.")


class _Sections(NamedTuple):
    path: Path
    sections: dict[str, list[pest.Line]]
    reading: Reading

    def _external(self, section: str) -> list[SideTable]:
        lines = self.sections.get(f"{section} external", ())
        return [SideTable.read(pest.beside(self.path, own[0]), self.reading) for _, own in lines]

    def columns(self, section: str, headings: tuple[str, ...]) -> _Columns:
        """From its lines, and from the tables that hold more."""
        cells: dict[str, list[Any]] = {name: [] for name in (*headings, "standard_deviation")}
        for number, own in self.sections.get(section, ()):
            if len(own) == 2 and section == "parameter data":  # a tied one, and its parent
                continue
            if len(own) < len(headings):
                wanted = ", ".join(headings).upper()
                raise ValueError(f"{self.path}, line {number} is cut short: give {wanted}.")
            for column, cell in zip(cells.values(), [*own[: len(headings)], ""], strict=True):
                column.append(cell)
        for table in self._external(section):
            count = len(table.columns[table.heading(headings[0])])
            for heading, column in cells.items():
                is_spare = heading in ("standard_deviation", "parchglim", "parval1")
                column += table.columns.get(
                    heading if is_spare else table.heading(heading), [""] * count
                )
        if not cells[headings[0]]:
            raise ValueError(f"{self.path} has no `* {section}`. Give a whole PEST control file.")
        return _Columns(self.path, cells)

    def equations(self) -> list[str]:
        own = [cells[0] for _, cells in self.sections.get("prior information", ())]
        tables = self._external("prior information")
        own += [spelled(cell) for table in tables for cell in table.columns[table.heading("pilbl")]]
        return [name for name in own if not name.startswith("&")]

    def options(self) -> dict[str, str]:
        """Those of PEST++, as `++name(value)` or as keywords."""
        keywords = self.sections.get("control data keyword", ())
        pairs = [(cells[0], " ".join(cells[1:])) for _, cells in keywords]
        for _, cells in self.sections.get("++", ()):
            pairs += _OPTION.findall(" ".join(cells))
        return {name.lower(): value.strip("'\" ") for name, value in pairs}

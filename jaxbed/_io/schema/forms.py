"""The forms that a value takes under many keys: numbers, priors, layers, tables and sites."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Discriminator, Field, Tag

Positive = Annotated[float, Field(gt=0)]
Length = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Point = Annotated[list[float], Field(min_length=2, max_length=3)]
Array = float | list[float] | list[list[float]]
# A key that takes a plain value or a table is judged as the one that it looks like.
BY_FORM = Discriminator(
    lambda value: "table" if isinstance(value, dict | pydantic.BaseModel) else "plain"
)
_BY_WORD = Discriminator(lambda value: "word" if isinstance(value, str) else "plain")
Terms = Annotated[Annotated[Count, Tag("plain")] | Annotated[Literal["all"], Tag("word")], _BY_WORD]
Flags = bool | list[bool] | list[list[bool]]
Preconditioner = Literal["auto", "poisson", "direct", "multigrid", "jacobi"]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that the file sets, so that defaults stand once, in the library."""
        # Shapes stand where the file names a layer, and pydantic would warn of those.
        return self.model_dump(exclude_unset=True, exclude={"kind", *without}, warnings=False)


class Picked(Section):
    layer: str | None = None
    feature: int | str | dict[str, str | int | float] | None = None
    crs: str | int | None = None

    @property
    def picks(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set & {*Picked.model_fields}}


class Layer(Picked):
    """Features of a GIS file. `places.py` puts their shapes in its stead."""

    file: str
    # Makes a region of all within this distance of its points, lines or polygons.
    buffer: Positive | None = None

    @pydantic.model_serializer(mode="wrap")
    def _as_written(self, dump: Any) -> Any:
        """Checkpoints are known by the keys as they were written."""
        return self.file if self.model_fields_set == {"file"} else dump(self)


# A file's name is short for { file = NAME }, and one layer for a list of it.
_FILE = BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)
LISTED = BeforeValidator(lambda value: [value] if isinstance(value, str | dict) else value)
_BY_FILE = Discriminator(
    lambda value: "table" if isinstance(value, dict | Layer) and "file" in dict(value) else "plain"
)
_Layer = Annotated[Layer, Tag("table")]
Shape = Annotated[Annotated[list[Point], Tag("plain")] | _Layer, BY_FORM, _FILE]
Shapes = Annotated[list[Shape], LISTED]


class Uncertain(Section):
    """Which keys go together is in `inputs.py`."""

    low: float | Point | None = None
    high: float | Point | None = None
    mean: float | None = None
    median: Positive | None = None
    std: Positive | None = None
    length: Positive | None = None
    vertical_length: Positive | None = None
    covariance: Literal["matern", "squared_exponential"] = "matern"
    smoothness: Positive | None = None
    terms: Terms | None = None


class Table(Section):
    """Values by time or by place. `places.py` puts a schedule or a function in its stead."""

    file: str
    column: str | None = None


def _form_of_level(value: Any) -> str:
    if isinstance(value, dict | Section):
        return "in a file" if "file" in dict(value) else "table"
    return "rows" if isinstance(value, list) else "plain"


UncertainTable = Annotated[Uncertain, Tag("table")]
Size = Annotated[Annotated[Positive, Tag("plain")] | UncertainTable, BY_FORM]
Transfer = Annotated[Annotated[Length, Tag("plain")] | UncertainTable, BY_FORM]
Signed = Annotated[Annotated[float, Tag("plain")] | UncertainTable, BY_FORM]
_Timed = Annotated[list[Pair], Tag("rows")] | Annotated[Table, Tag("in a file")]
Schedule = Annotated[
    _Timed, Discriminator(lambda own: "rows" if type(own) is list else "in a file"), _FILE
]
Level = Annotated[
    Annotated[float, Tag("plain")] | UncertainTable | _Timed, Discriminator(_form_of_level), _FILE
]
Height = Annotated[Annotated[float, Tag("plain")] | Annotated[Table, Tag("table")], BY_FORM, _FILE]
# Its top and its bottom, or the name of a layer.
Screen = Annotated[Annotated[Pair, Tag("plain")] | Annotated[str, Tag("word")], _BY_WORD]


class Site(Section):
    at: Point
    name: str = ""


class Well(Site):
    rate: float
    screen: Screen | None = None


class SiteLayer(Layer):
    # The column that names each.
    name: str = "name"


class WellLayer(SiteLayer):
    # One for all, or the column that has them.
    rate: float | str = "rate"
    # Or, in time, a table with a column for each well.
    schedule: str | None = None
    screen: Screen | None = None


class ScheduledWell(Site):
    rate: float | None = None
    schedule: Schedule | None = None
    screen: Screen | None = None


def _or_layers(site: Any, layer: Any, *more: Any) -> Any:
    either = Annotated[site, Tag("plain")] | Annotated[layer, Tag("table")]
    return Annotated[list[Annotated[either, _BY_FILE, _FILE, *more]], LISTED]


# Once its places are found, which is how all other code sees a file, no layer is left in these.
if TYPE_CHECKING:
    Sites = list[Site]
    ListedWells = list[Well]
    ScheduledWells = list[ScheduledWell]
else:
    _BARE = BeforeValidator(lambda own: own if isinstance(own, dict | str) else {"at": own})
    Sites = _or_layers(Site, SiteLayer, _BARE)
    ListedWells = _or_layers(Well, WellLayer)
    ScheduledWells = _or_layers(ScheduledWell, WellLayer)

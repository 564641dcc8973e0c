"""The keys of a problem file."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Discriminator, Field, Tag

FORMAT = 1
Positive = Annotated[float, Field(gt=0)]
Length = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Point = Annotated[list[float], Field(min_length=2, max_length=2)]
Array = float | list[float] | list[list[float]]
# A key that takes a plain value or a table is judged as the one that it looks like.
_BY_FORM = Discriminator(
    lambda value: "table" if isinstance(value, dict | pydantic.BaseModel) else "plain"
)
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

    @pydantic.model_serializer(mode="wrap")
    def _as_written(self, dump: Any) -> Any:
        """Checkpoints are known by the keys as they were written."""
        return self.file if self.model_fields_set == {"file"} else dump(self)


# A file's name is short for { file = NAME }, and one layer for a list of it.
_FILE = BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)
_LISTED = BeforeValidator(lambda value: [value] if isinstance(value, str | dict) else value)
_BY_FILE = Discriminator(
    lambda value: "table" if isinstance(value, dict | Layer) and "file" in dict(value) else "plain"
)
_Layer = Annotated[Layer, Tag("table")]
Shape = Annotated[Annotated[list[Point], Tag("plain")] | _Layer, _BY_FORM, _FILE]
Shapes = Annotated[list[Shape], _LISTED]


class Darcy(Section):
    kind: Literal["darcy"]
    cells: Count | None = None
    terms: Count | None = None
    preconditioner: Preconditioner | None = None


class Deconvolution(Section):
    kind: Literal["deconvolution"]


class Python(Section):
    kind: Literal["python"]
    file: str
    name: str = "problem"


class RandomField(Section):
    length: Positive
    covariance: Literal["matern", "squared_exponential"] = "matern"
    std: Positive | None = None
    median: Positive | None = None
    smoothness: Positive | None = None
    terms: Count | None = None


class Boundary(Section):
    region: Shape | None = None


class Dirichlet(Boundary):
    kind: Literal["dirichlet"]
    value: float


class Neumann(Boundary):
    kind: Literal["neumann"]
    flux: float


class Robin(Boundary):
    kind: Literal["robin"]
    transfer: Length
    value: float


class Site(Section):
    at: Point
    name: str = ""


class Well(Site):
    rate: float


class SiteLayer(Layer):
    # The column that names each.
    name: str = "name"


class WellLayer(SiteLayer):
    # One for all, or the column that has them.
    rate: float | str = "rate"


class ScheduledWell(Site):
    rate: float | None = None
    schedule: list[Point] | None = None


def _or_layers(site: Any, layer: Any, *more: Any) -> Any:
    either = Annotated[site, Tag("plain")] | Annotated[layer, Tag("table")]
    return Annotated[list[Annotated[either, _BY_FILE, _FILE, *more]], _LISTED]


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


class Outline(Picked):
    outline: Shape
    size: Positive
    holes: Shapes = []
    stretches: dict[str, Shape] = {}
    refine_at: Shape = []
    well_size: Positive | None = None
    growth: Positive = 0.25


Boundaries = dict[str, Annotated[Dirichlet | Neumann | Robin, Field(discriminator="kind")]]


class OnAMesh(Section):
    mesh: Annotated[Annotated[str, Tag("plain")] | Annotated[Outline, Tag("table")], _BY_FORM]
    crs: str | int | None = None
    boundaries: Boundaries = {}
    sensor_radius: Length = 0.0


class Elliptic(OnAMesh):
    kind: Literal["elliptic"]
    field: RandomField
    source: float = 0.0
    wells: ListedWells = []
    preconditioner: Preconditioner = "auto"


class Uncertain(Section):
    """Which keys go together is in `in_time.py`."""

    low: float | Point | None = None
    high: float | Point | None = None
    median: Positive | None = None
    std: Positive | None = None
    length: Positive | None = None
    covariance: Literal["matern", "squared_exponential"] = "matern"
    smoothness: Positive | None = None
    terms: Count | None = None


_Uncertain = Annotated[Uncertain, Tag("table")]
Size = Annotated[Annotated[Positive, Tag("plain")] | _Uncertain, _BY_FORM]


class InTime(OnAMesh):
    times: list[float] | None = None
    refine: Positive = 1.0


class PumpingTest(InTime):
    kind: Literal["pumping_test"]
    transmissivity: Size
    storage: Size
    wells: ScheduledWells


class Flow(Section):
    transmissivity: Size
    boundaries: Boundaries
    source: float = 0.0
    wells: ListedWells = []


class Release(Section):
    place: Annotated[Annotated[Point, Tag("plain")] | _Uncertain, _BY_FORM]
    mass: Size
    radius: Size
    start: Annotated[Annotated[Length, Tag("plain")] | _Uncertain, _BY_FORM] = 0.0
    duration: Positive | None = None


class Plume(InTime):
    kind: Literal["plume"]
    dispersivity: Size
    velocity: Point | None = None
    flow: Flow | None = None
    release: Release | None = None
    initial: Size | None = None
    porosity: Annotated[float, Field(gt=0, le=1)] = 1.0
    thickness: Positive = 1.0
    diffusion: Length = 0.0
    decay: Length = 0.0


class Times(Section):
    count: Count
    low: Length
    high: Positive
    min_gap: Length = 0.0
    existing: list[Length] = []
    fixed: list[Length] = []


class Noise(Section):
    kind: Literal["gaussian", "student", "bernoulli", "binomial", "multinomial", "poisson"] = (
        "gaussian"
    )
    trials: Count | list[Count] | None = None
    logits: bool = False
    df: Positive | None = None
    scale: float | list[float] | None = None
    low: float | list[float] | None = None
    high: float | list[float] | None = None
    std: float | list[float] | Literal["model"] | None = None
    cov: list[list[float]] | None = None
    relative: Length = 0.0
    correlation_length: Positive | None = None
    correlation_time: Positive | None = None


class Places(Section):
    count: Annotated[int, Field(ge=0)] = 0
    min_spacing: Length = 0.0
    region: Shape | None = None
    forbidden: Shapes = []
    sites: Shape | None = None
    # A name among these is a boundary's, unless it is a file's.
    on: Shapes | None = None


class Sensors(Places):
    fixed: Sites = []


class Wells(Places):
    count: Count
    min_rate: float
    max_rate: float


class Design(Section):
    """Which keys go with which kind is in `spaces.py`."""

    kind: Literal["box", "times", "choice", "shares", "sensors"] = "box"
    low: Array | None = None
    high: Array | None = None
    fixed: Array | None = None
    log: Flags = False
    integer: Flags = False
    count: Count | None = None
    min_gap: Length = 0.0
    existing: Array | None = None
    options: list[int] | list[list[int]] | list[float] | list[list[float]] | None = None
    repeat: bool = True
    total: Positive = 1.0
    region: list[Point] | None = None
    min_spacing: Length = 0.0
    forbidden: list[list[Point]] = []
    sites: list[Point] | None = None
    on: list[list[Point]] | None = None
    parts: dict[str, "Design"] = {}


class Search(Section):
    starts: Annotated[int, Field(ge=1, le=1024)] | None = None
    steps: Annotated[int, Field(ge=1, le=100_000)] | None = None
    nodes: Annotated[int, Field(ge=16, le=2**16)] | None = None
    constraint: str | None = None
    goal: Literal["information", "variance"] = "information"


class Estimate(Section):
    std_rtol: Positive | None = None
    rtol: Length | None = None
    atol: Length | None = None
    max_evaluations: Count | None = None
    target: list[int] | list[str] | None = None


class Named(Section):
    name: str
    unit: str = ""
    resolution: Positive | None = None


class OnMesh(Named):
    kind: Literal["solution", "coefficient"]
    at: Point | None = None
    region: Shape | None = None
    time: Positive | None = None


class Flux(Named):
    kind: Literal["flux"]
    boundary: str


class FromFunction(Named):
    kind: Literal["python"]
    function: str
    solved: bool = False


ForecastSpec = OnMesh | Flux | FromFunction


class Batch(Section):
    noise_stds: list[float] = []
    counts: list[Count] = []
    designs: list[Array] = []
    seeds: list[Annotated[int, Field(ge=0, lt=2**32)]] = []
    depends_on: list[str] = []


class Bounded(Section):
    kind: Literal["uniform", "loguniform"]
    name: str
    low: float
    high: float


class Gaussian(Section):
    kind: Literal["normal", "lognormal"]
    name: str
    mean: float
    std: Positive


class FromScipy(Section):
    kind: Literal["scipy"]
    name: str
    distribution: str
    arguments: dict[str, float] = {}


class FromDraws(Section):
    kind: Literal["fitted"]
    draws: str
    columns: list[str] | None = None


class Simplex(Section):
    kind: Literal["dirichlet"]
    names: list[str]
    concentrations: list[Positive]


Parameter = Bounded | Gaussian | FromScipy | FromDraws | Simplex


class ProblemFile(Section):
    format: int = FORMAT
    model: (
        Annotated[
            Darcy | Deconvolution | Elliptic | PumpingTest | Plume | Python,
            Field(discriminator="kind"),
        ]
        | None
    ) = None
    noise: Noise | None = None
    sensors: Sensors | None = None
    wells: Wells | None = None
    times: Times | None = None
    design: Design | None = None
    search: Search = Search()
    estimate: Estimate = Estimate()
    batch: Batch | None = None
    forecasts: list[Annotated[ForecastSpec, Field(discriminator="kind")]] = []
    parameters: list[Annotated[Parameter, Field(discriminator="kind")]] = []

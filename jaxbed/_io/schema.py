"""The keys of a problem file."""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import Discriminator, Field, Tag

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
        return self.model_dump(exclude_unset=True, exclude={"kind", *without})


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
    region: list[Point] | None = None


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


class Outline(Section):
    outline: str | list[Point]
    size: Positive
    holes: list[list[Point]] = []
    stretches: dict[str, list[Point]] = {}
    refine_at: list[Point] = []
    well_size: Positive | None = None
    growth: Positive = 0.25


Boundaries = dict[str, Annotated[Dirichlet | Neumann | Robin, Field(discriminator="kind")]]


class OnAMesh(Section):
    mesh: Annotated[Annotated[str, Tag("plain")] | Annotated[Outline, Tag("table")], _BY_FORM]
    boundaries: Boundaries = {}
    sensor_radius: Length = 0.0


class Elliptic(OnAMesh):
    kind: Literal["elliptic"]
    field: RandomField
    source: float = 0.0
    wells: list[Well] = []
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


class ScheduledWell(Site):
    rate: float | None = None
    schedule: list[Point] | None = None


class PumpingTest(InTime):
    kind: Literal["pumping_test"]
    transmissivity: Size
    storage: Size
    wells: list[ScheduledWell]


class Flow(Section):
    transmissivity: Size
    boundaries: Boundaries
    source: float = 0.0
    wells: list[Well] = []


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
    region: list[Point] | None = None
    forbidden: list[list[Point]] = []


class Sensors(Places):
    fixed: list[Site] = []

    @pydantic.field_validator("fixed", mode="before")
    @classmethod
    def _bare_points(cls, sites: Any) -> Any:
        return (
            [s if isinstance(s, dict) else {"at": s} for s in sites]
            if type(sites) is list
            else sites
        )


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
    region: list[Point] | None = None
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

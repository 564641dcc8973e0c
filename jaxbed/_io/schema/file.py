"""The keys of a problem file, beside those of its model."""

from typing import Annotated, Literal

from pydantic import Field

from .forms import (
    LISTED,
    Array,
    Count,
    Flags,
    Length,
    Point,
    Positive,
    Section,
    Shape,
    Shapes,
    Sites,
)
from .models import Darcy, Deconvolution, Elliptic, Plume, PumpingTest, Python

FORMAT = 1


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
    # A name among these is a boundary's, and in a region a zone's, unless it is a file's.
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
    check_mesh: bool = True


class Named(Section):
    name: str
    unit: str = ""
    resolution: Positive | None = None


class OnMesh(Named):
    kind: Literal[
        "solution",
        "coefficient",
        "head",
        "drawdown",
        "concentration",
        "temperature",
        "transmissivity",
        "conductivity",
    ]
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


class Readings(Section):
    file: str
    # For all rows that do not say.
    at: Point | None = None
    name: str = ""
    quantity: str | None = None
    std: Positive | None = None
    # For a table of another program: the headings, and what turns its units into the model's.
    columns: list[str] | None = None
    scale: dict[Literal["time", "value", "std"], float] = {}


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
    readings: Annotated[list[Readings], LISTED] = []
    sensors: Sensors | None = None
    wells: Wells | None = None
    times: Times | None = None
    design: Design | None = None
    search: Search = Search()
    estimate: Estimate = Estimate()
    batch: Batch | None = None
    forecasts: list[Annotated[ForecastSpec, Field(discriminator="kind")]] = []
    parameters: list[Annotated[Parameter, Field(discriminator="kind")]] = []

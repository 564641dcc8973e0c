"""The keys of [model]."""

from typing import Annotated, Any, Literal

from pydantic import Field, Tag

from .forms import (
    BY_FORM,
    Count,
    Height,
    Length,
    Level,
    ListedWells,
    Picked,
    Point,
    Positive,
    Preconditioner,
    ScheduledWells,
    Section,
    Shape,
    Shapes,
    Signed,
    Size,
    Transfer,
    UncertainTable,
)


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


class Boundary(Section):
    kind: str
    region: Shape | None = None


class Dirichlet(Boundary):
    kind: Literal["dirichlet"]
    value: Level


class Neumann(Boundary):
    kind: Literal["neumann"]
    flux: Level


class Robin(Boundary):
    kind: Literal["robin"]
    transfer: Transfer
    value: Level


class Leakage(Boundary):
    kind: Literal["leakage"]
    transfer: Transfer
    value: Level


class Outline(Picked):
    outline: Shape
    size: Positive
    holes: Shapes = []
    stretches: dict[str, Shape] = {}
    refine_at: Shape = []
    well_size: Positive | None = None
    growth: Positive | None = None


Boundaries = dict[
    str, Annotated[Dirichlet | Neumann | Robin | Leakage, Field(discriminator="kind")]
]


class Conducting(Section):
    """Several names for one thing. With a transmissivity, the report speaks of groundwater."""

    transmissivity: Size | None = None
    conductivity: Size | None = None

    @property
    def coefficients(self) -> dict[str, Any]:
        keys = ("field", "transmissivity", "conductivity")
        return {key: own for key in keys if (own := getattr(self, key, None)) is not None}

    @property
    def coefficient(self) -> Size | None:
        return next(iter(self.coefficients.values()), None)


class Material(Conducting):
    field: Size | None = None
    storage: Size | None = None
    source: Level | None = None
    vertical: Size | None = None


class Zone(Material):
    # By default the mesh's own zone of that name.
    region: Shape | None = None


class Stratum(Material):
    name: str
    bottom: Height
    cells: Count = 1


class OnAMesh(Section):
    mesh: Annotated[Annotated[str, Tag("plain")] | Annotated[Outline, Tag("table")], BY_FORM]
    crs: str | int | None = None
    top: Height = 0.0
    layers: list[Stratum] = []
    boundaries: Boundaries = {}
    sensor_radius: Length = 0.0
    sensor_screen: Length = 0.0
    sensor_depths: list[Length] = []

    @property
    def sensor_shape(self) -> dict[str, Any]:
        return {key: own for key, own in self if key.startswith("sensor_")}


class Anisotropy(Section):
    ratio: Size = 1.0
    angle: Signed = 0.0
    vertical: Size = 1.0


class Ground(Conducting):
    source: Level = 0.0
    zones: dict[str, Zone] = {}
    anisotropy: Anisotropy | None = None


class Names(Section):
    solution: str = ""
    coefficient: str = ""


class Elliptic(OnAMesh, Ground):
    kind: Literal["elliptic"]
    field: Size | None = None
    names: Names = Names()
    wells: ListedWells = []
    preconditioner: Preconditioner = "auto"


class InTime(OnAMesh):
    times: list[float] | None = None
    refine: Positive = 1.0


class PumpingTest(InTime, Ground):
    kind: Literal["pumping_test"]
    storage: Size | None = None
    wells: ScheduledWells = []


class Flow(Ground):
    boundaries: Boundaries
    wells: ListedWells = []


class Release(Section):
    place: Annotated[Annotated[Point, Tag("plain")] | UncertainTable, BY_FORM]
    mass: Size
    radius: Size
    start: Annotated[Annotated[Length, Tag("plain")] | UncertainTable, BY_FORM] = 0.0
    duration: Positive | None = None


class Plume(InTime):
    kind: Literal["plume"]
    dispersivity: Size
    transverse_dispersivity: Size | None = None
    velocity: Point | None = None
    flow: Flow | None = None
    release: Release | None = None
    initial: Size | None = None
    porosity: Annotated[float, Field(gt=0, le=1)] = 1.0
    thickness: Positive = 1.0
    diffusion: Length = 0.0
    decay: Length = 0.0

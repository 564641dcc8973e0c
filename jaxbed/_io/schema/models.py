"""The keys of [model]."""

from typing import Annotated, Literal

from pydantic import Field, Tag

from .forms import (
    BY_FORM,
    Count,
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


class OnAMesh(Section):
    mesh: Annotated[Annotated[str, Tag("plain")] | Annotated[Outline, Tag("table")], BY_FORM]
    crs: str | int | None = None
    boundaries: Boundaries = {}
    sensor_radius: Length = 0.0


class Zone(Section):
    region: Shape
    field: Size | None = None
    transmissivity: Size | None = None
    storage: Size | None = None
    source: Level | None = None


class Anisotropy(Section):
    ratio: Size
    angle: Signed = 0.0


class Ground(Section):
    source: Level = 0.0
    zones: dict[str, Zone] = {}
    anisotropy: Anisotropy | None = None


class Names(Section):
    solution: str = ""
    coefficient: str = ""


class Elliptic(OnAMesh, Ground):
    kind: Literal["elliptic"]
    # Two names for one thing. With the second, the report speaks of groundwater.
    field: Size | None = None
    transmissivity: Size | None = None
    names: Names = Names()
    wells: ListedWells = []
    preconditioner: Preconditioner = "auto"

    @property
    def coefficient(self) -> Size | None:
        return self.field or self.transmissivity


class InTime(OnAMesh):
    times: list[float] | None = None
    refine: Positive = 1.0


class PumpingTest(InTime, Ground):
    kind: Literal["pumping_test"]
    transmissivity: Size
    storage: Size
    wells: ScheduledWells = []


class Flow(Ground):
    transmissivity: Size
    boundaries: Boundaries
    wells: ListedWells = []

    @property
    def coefficient(self) -> Size:
        return self.transmissivity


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

"""A problem file's design as rows, as JSON and as a map."""

from typing import Any

import jax
import numpy as np

from .._base.arrays import Host
from .._io.problem_file import Study
from .._io.results import as_csv
from .gis import as_geojson
from .output import Rows


def sensors_of(study: Study, design: Any) -> Host | None:
    if design is None or study.spec.design:
        return None
    return np.asarray(design["sensors"] if isinstance(design, dict) else design)


def named_entries(design: Any) -> list[tuple[str, Any]]:
    return [
        (
            jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(at)) if at else ""),
            value,
        )
        for path, part in jax.tree.leaves_with_path(design)
        for at, value in np.ndenumerate(part)
    ]


def design_fields(study: Study, design: Any) -> dict[str, Any]:
    fields = dict(design) if isinstance(design, dict) and not study.spec.design else {}
    if (sensors := sensors_of(study, design)) is not None:
        frame, names = study.frame, study.designs.sensor_names(len(sensors))
        fields |= {"sensors": frame.outward(sensors), "names": names}
        fields |= {"wells": frame.outward(np.asarray(design["wells"]))} if study.spec.wells else {}
        fields |= {"crs": frame.given, "mesh_crs": frame.own} if frame.own else {}
    elif design is not None:
        fields["design"] = design
    if study.field is not None:
        fields["variance_kept"] = study.field.variance_kept
    return fields


def _sites(study: Study, sensors: Host) -> list[list[Any]]:
    names, points = study.designs.sensor_names(len(sensors)), study.frame.outward(sensors).tolist()
    return [
        [name, *point, "fixed" if k < len(study.designs.fixed) else "placed"]
        for k, (name, point) in enumerate(zip(names, points, strict=True))
    ]


def _wells(study: Study, design: dict[str, Any]) -> list[list[Any]]:
    places = study.frame.outward(np.asarray(design["wells"]))
    rows = np.column_stack([places, design["rates"]]).tolist()
    return [[f"N{k + 1}", *row] for k, row in enumerate(rows)]


def design_tables(study: Study, design: Any) -> list[Rows]:
    if design is None:
        return []
    if (sensors := sensors_of(study, design)) is None:
        entries = [(name, f"{value:.6g}") for name, value in named_entries(design)]
        return [[("entry", "design"), *entries]]
    points = study.frame.outward(sensors if study.mesh is None else study.mesh.points)
    extent = np.ptp(points, axis=0).max()
    places = int(np.clip(4 - np.floor(np.log10(extent or 1)), 0, 15))

    def spell(rows: list[list[Any]]) -> Rows:
        return [
            (
                name,
                *(f"{own:z.{places}f}" for own in at),
                last if type(last) is str else f"{last:.5g}",
            )
            for name, *at, last in rows
        ]

    axes = "xyz"[: sensors.shape[1]]
    tables: list[Rows] = [[("sensor", *axes, "status"), *spell(_sites(study, sensors))]]
    if study.spec.wells:
        tables.append([("new well", *axes, "rate"), *spell(_wells(study, design))])
    if study.spec.times:
        times = enumerate(np.asarray(design["times"]), 1)
        tables.append([("reading", "time"), *((str(k), f"{time:.5g}") for k, time in times)])
    for field in study.fields:
        kept = f"{field.terms} terms keep {float(field.variance_kept):.1%} of its variance"
        tables.append([("", ""), ("field", kept)])
    return tables


def design_files(study: Study, design: Any) -> dict[str, str | bytes]:
    if (sensors := sensors_of(study, design)) is None:
        entries = named_entries(design)
        return {"design.csv": as_csv([("entry", "value"), *entries])} if entries else {}
    axes = "xyz"[: sensors.shape[1]]
    files: dict[str, str | bytes] = {
        "sensors.csv": as_csv([("name", *axes, "status"), *_sites(study, sensors)])
    }
    if study.spec.wells:
        files["wells.csv"] = as_csv([("name", *axes, "rate"), *_wells(study, design)])
    if study.frame.own:
        places, rows = (
            [sensors],
            [{"name": row[0], "status": row[-1]} for row in _sites(study, sensors)],
        )
        if study.spec.wells:
            places.append(design["wells"])
            rows += [
                {"name": row[0], "status": "new well", "rate": row[-1]}
                for row in _wells(study, design)
            ]
        files["sensors.geojson"] = as_geojson(study.frame.in_degrees(np.vstack(places)), rows)
    if study.spec.times:
        files["times.csv"] = as_csv([("time",), *np.asarray(design["times"])[:, None]])
    return files


def field_warnings(study: Study) -> list[str]:
    """On what was changed in the mesh, and left out of the field."""
    warnings = list(study.mesh.notes) if study.mesh and hasattr(study.spec.model, "mesh") else []
    for field in study.fields:
        if (kept := float(field.variance_kept)) < 0.8:
            warnings.append(
                f"The field's {field.terms} terms keep only {kept:.0%} of its variance, and the "
                "EIG is that of this truncated field. Raise its terms."
            )
    return warnings

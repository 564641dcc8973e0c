"""`jaxbed eig`."""

import dataclasses
from pathlib import Path

import jax

from .._base.arrays import generator
from .._bounds.interval import Tolerance
from .._estimate.defaults import ATOL, RTOL
from .._estimate.driver import eig
from .._estimate.ensemble import eig_from_outputs
from .._io.problem_file import Study
from .._io.results import record
from .answers import Answers, answers_for
from .designs import design_fields, design_files, design_tables, field_warnings, sensors_of
from .fitted import Fitted
from .inputs import emulator_fields, emulator_rows, read_inputs
from .options import Common, TableOptions
from .output import finish, provenance, summary, write
from .process import all_devices
from .runs import in_use, likelihood_for, read_runs


def run(path: Path, options: TableOptions, common: Common) -> None:
    if path.suffix.lower() != ".toml":
        return _on_table(path, options, common)
    if given := options.given:
        raise ValueError(f"{given[0]} is for tables of runs. For a problem file, edit the file.")
    study = Study.read(path, common.seed)
    design, key = study.designs.to_score(), jax.random.key(common.seed)
    estimate = eig(
        study.problem, design, key=key, devices=all_devices(), **study.estimate_options()
    )
    answers, tables = (
        answers_for(study, study.problem, design, estimate, common.seed),
        design_tables(study, design),
    )
    warnings = [*answers.warnings, *estimate.warnings, *field_warnings(study)]
    fields, files, shown = design_fields(study, design), design_files(study, design), answers.tables
    if (fitted := Fitted.of(study)) is not None:
        fields, files = fields | fitted.fields, files | fitted.files
        shown, warnings = shown + fitted.tables, fitted.warnings + warnings
    stored = record(estimate, seed=common.seed, **fields, **answers.fields)
    finish(common, stored, [*shown, *tables, summary(estimate)], warnings, files)
    if common.out and sensors_of(study, design) is not None:
        from ..plot.canvas import as_png
        from ..plot.report import Part, render
        from .fit_report import fit_parts, fitted_maps
        from .gis import vtu_files
        from .site_map import SiteMap

        figure, _, maps = (site := SiteMap(study, design)).with_spread(
            study.problem, common.seed, 7, 5
        )
        picture, rows = as_png(figure), provenance(common, [path, *study.inputs])
        parts = [
            Part("The sensors", picture=picture, rows=tables[0]),
            *(fit_parts(fitted, site, fitted_maps(fitted)) if fitted else ()),
            Part("To repeat this run", rows=rows, listing=study.text),
        ]
        report = render(f"The sensors of {path.name}", estimate, warnings, parts, answers.lines)
        vtu = vtu_files(study.mesh, maps, site.sensors)
        write(common, {"design.png": picture, "report.html": report, **vtu})
    return None


def _on_table(path: Path, options: TableOptions, common: Common) -> None:
    table, (measured, _, forecasts), std = in_use(path, read_runs(path, options), options)
    if not measured:
        raise ValueError("No column is left to measure. Check --columns, --exclude and --target.")
    kept, read = measured + forecasts, repr(table)
    table, noise = table.of_columns(kept), likelihood_for(options, std[kept])
    inputs = read_inputs(options, table, list(range(len(kept))))
    key, target, left = jax.random.key(common.seed), list(range(len(measured), len(kept))), None
    estimate = eig_from_outputs(table, noise, key=key, target=target or None, devices=all_devices())
    if inputs is not None:
        if inputs.adds_to(estimate, None):
            design, tolerance = list(range(len(measured))), Tolerance(RTOL, ATOL)
            _, estimate, left = inputs.scored(
                [design], target, noise, (estimate, None), tolerance, generator(key), all_devices()
            )
        warnings = dict.fromkeys(table.notes + inputs.notes + estimate.warnings)
        estimate = dataclasses.replace(estimate, warnings=tuple(warnings))
    selected, answers = [str(name) for name in table.names[: len(measured)]], Answers(left)
    fields = {"selected": selected, "read": read, **answers.fields, **emulator_fields(inputs)}
    rows = [*summary(estimate), ("columns", f"{len(measured):,}"), *emulator_rows(inputs)]
    stored = record(estimate, seed=common.seed, **fields)
    finish(common, stored, [*answers.tables, rows], table.unsaid(estimate.warnings))
    if common.out and inputs is not None:
        from ..plot.report import Part, render
        from .emulator_report import emulator_parts

        parts = [
            *emulator_parts(inputs, estimate),
            Part("What was read", listing=read),
            Part("To repeat this run", rows=provenance(common, [path, *options.files])),
        ]
        title = f"The measurements of {path.name}"
        write(
            common,
            {"report.html": render(title, estimate, estimate.warnings, parts, answers.lines)},
        )

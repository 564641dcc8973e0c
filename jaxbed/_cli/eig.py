"""`jaxbed eig`."""

from pathlib import Path

import jax

from .._estimate.driver import eig
from .._estimate.ensemble import eig_from_outputs
from .._io.problem_file import Study
from .._io.results import record
from .answers import answers_for
from .designs import design_fields, design_files, design_tables, field_warnings, sensors_of
from .options import Common, TableOptions
from .output import finish, provenance, summary, write
from .process import all_devices
from .runs import in_use, likelihood_for, read_runs


def run(path: Path, options: TableOptions, common: Common) -> None:
    if path.suffix.lower() != ".toml":
        return _on_table(path, options, common)
    if given := options.given:
        raise ValueError(f"{given[0]} is for tables of runs. For a problem file, edit the file.")
    study = Study.read(path)
    design, key = study.fixed_design(), jax.random.key(common.seed)
    estimate = eig(
        study.problem, design, key=key, devices=all_devices(), **study.estimate_options()
    )
    answers, tables = (
        answers_for(study, study.problem, design, estimate, common.seed),
        design_tables(study, design),
    )
    warnings = [*answers.warnings, *estimate.warnings, *field_warnings(study)]
    stored = record(estimate, seed=common.seed, **design_fields(study, design), **answers.fields)
    shown = [*answers.tables, *tables, summary(estimate)]
    finish(common, stored, shown, warnings, design_files(study, design))
    if common.out and sensors_of(study, design) is not None:
        from ..plot.canvas import as_png, panels
        from ..plot.report import Part, render
        from .place_report import draw_background, draw_sites

        figure, (ax,) = panels(7, height=5)
        draw_background(study, study.problem, common.seed, ax)
        draw_sites(study, design, ax)
        picture, rows = as_png(figure), provenance(common, [path, *study.inputs])
        parts = [
            Part("The sensors", picture=picture, rows=tables[0]),
            Part("To repeat this run", rows=rows, listing=study.text),
        ]
        report = render(f"The sensors of {path.name}", estimate, warnings, parts, answers.lines)
        write(common, {"design.png": picture, "report.html": report})
    return None


def _on_table(path: Path, options: TableOptions, common: Common) -> None:
    table, (measured, _, forecasts), std = in_use(path, read_runs(path, options), options)
    if not measured:
        raise ValueError("No column is left to measure. Check --columns, --exclude and --target.")
    kept = measured + forecasts
    estimate = eig_from_outputs(
        table.of_columns(kept),
        likelihood_for(options, std[kept]),
        key=jax.random.key(common.seed),
        target=list(range(len(measured), len(kept))) or None,
        devices=all_devices(),
    )
    selected = [str(table.names[k]) for k in measured]
    stored = record(estimate, seed=common.seed, selected=selected, read=repr(table))
    rows = [*summary(estimate), ("columns", f"{len(measured):,}")]
    finish(common, stored, [rows], table.unsaid(estimate.warnings))

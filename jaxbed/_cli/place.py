"""`jaxbed place`."""

from pathlib import Path

import jax

from .._design.search import optimize
from .._design.survey import gain_curve
from .._estimate.results import interval_text
from .._io.problem_file import Study
from .._io.results import record
from .designs import design_fields, design_files, design_tables, field_warnings, sensors_of
from .options import Common
from .output import finish, summary, write
from .process import all_devices


def run(path: Path, with_curve: bool, common: Common) -> None:
    study, key = Study.read(path), jax.random.key(common.seed)
    space = study.space()
    if with_curve and study.spec.design:
        raise ValueError("--curve counts sensors, and this file has a [design]. Leave it out.")
    options = study.spec.estimate.given() | {"devices": all_devices()}
    optimum = optimize(study.searched, space, key=key, **study.search_options(), **options)
    design, problem = optimum.design, study.problem
    if isinstance(design, dict):
        problem = study.with_wells(design["wells"], design["rates"])
    fields, tables = design_fields(study, design), design_tables(study, design)
    warnings = [*optimum.estimate.warnings, *field_warnings(study)]
    curve, rows = [], [("sensors", "last added", "EIG", "95% interval")]
    if (sensors := sensors_of(study, design)) is not None and (with_curve or common.out):
        # The curve and the baselines are for context, and must not cost more than the design.
        runs = max(2 * optimum.estimate.evaluations, 4096)
        options["max_evaluations"] = min(runs, options.get("max_evaluations", runs))
        curve = gain_curve(
            problem, sensors, key=jax.random.fold_in(key, 1), fixed=len(study.fixed), **options
        )
        names = dict(zip(map(tuple, sensors.tolist()), fields["names"], strict=True))
        for part, one in curve:
            last = names[tuple(part[-1].tolist())] if len(part) > len(study.fixed) else "the fixed"
            rows.append(
                (str(len(part)), last, f"{one.eig:.4g}", interval_text(one.lower, one.upper))
            )
        fields["curve"] = [{"sensors": part, **vars(one)} for part, one in curve]
    tables += [rows] * with_curve + [summary(optimum.estimate)]
    finish(
        common,
        record(optimum, seed=common.seed, **fields),
        tables,
        warnings,
        design_files(study, design),
    )
    if common.out:
        from .place_report import Pages

        write(common, Pages(study, problem, optimum, common, options).files(curve, rows, warnings))

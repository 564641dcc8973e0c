"""`jaxbed place`."""

from pathlib import Path

import jax
import numpy as np

from .._base.arrays import generator
from .._estimate.defaults import RTOL
from .._io.problem_file import Study
from .._io.results import record
from .._search import stages
from .._search.search import prepare
from .._search.survey import criteria_for
from .answers import answers_for, check_forecasts
from .curve import Curve
from .designs import design_fields, design_files, design_tables, field_warnings, sensors_of
from .fitted import Fitted
from .mesh_check import checked
from .options import Common
from .output import finish, summary, write
from .process import all_devices

# The curve and the baselines are for context, and must not cost much more than the design. They
# get a looser tolerance, and for each of their designs the runs of a first estimate at a high gain.
_LOOSER, _RUNS_FOR_EACH = 5, 4096


def run(path: Path, with_curve: bool, common: Common) -> None:
    study, key = Study.read(path, common.seed), jax.random.key(common.seed)
    space = study.designs.space()
    if with_curve and study.spec.design:
        raise ValueError("--curve counts sensors, and this file has a [design]. Leave it out.")
    options = study.estimate_options() | {"devices": all_devices()}
    search = prepare(study.searched, space, generator(key), **study.search_options(), **options)
    check_forecasts(study, study.searched, key, search.campaign)
    optimum, criteria, options["campaign"] = (
        stages.optimum(search),
        search.criteria,
        search.campaign,
    )
    is_emulated = optimum.estimate.method == "emulator"
    held_out = search.campaign.held_out[0] if search.campaign and is_emulated else None
    design, problem = optimum.design, study.problem
    answers = answers_for(
        study, study.searched, design, optimum.estimate, common.seed, search.campaign
    )
    if study.spec.wells or study.spec.times:
        problem = study.for_sensors(design)
        if with_curve or common.out:
            placed, rng = np.asarray(design["sensors"]), generator(key)
            campaign = search.campaign if search.emulated else None
            target, devices = options.get("target"), options["devices"]
            criteria = criteria_for(problem, placed, target, rng, devices, campaign)
    fields, tables = design_fields(study, design), design_tables(study, design)
    fitted, (check, doubts) = (
        Fitted.of(study),
        checked(study, design, optimum.estimate, answers.left),
    )
    warnings = [*answers.warnings, *optimum.estimate.warnings, *doubts, *field_warnings(study)]
    files = design_files(study, design)
    if fitted is not None:
        fields, files = fields | fitted.fields, files | fitted.files
        tables, warnings = fitted.tables + tables, fitted.warnings + warnings
    if check is not None:
        fields["mesh_check"], tables = check.fields, [*tables, check.rows]
    options["rtol"], curve = _LOOSER * options.get("rtol", RTOL), None
    # A model in time is too costly to score at every count unasked, and its report has a guide.
    wants_curve = with_curve or (common.out and not study.is_in_time)
    if (sensors := sensors_of(study, design)) is not None and wants_curve:
        counts = len(sensors) - len(study.designs.fixed) + 1
        runs = max(2 * optimum.estimate.evaluations, _RUNS_FOR_EACH * counts)
        options["max_evaluations"] = min(runs, options.get("max_evaluations", runs))
        curve = Curve.of(study, problem, criteria, sensors, common.seed, options)
        fields["curve"] = curve.fields
        tables += [curve.rows] * with_curve
    finish(
        common,
        record(optimum, seed=common.seed, **fields, **answers.fields),
        [*answers.tables, *tables, [*summary(optimum.estimate), *optimum._search_rows()]],
        warnings,
        files,
    )
    if common.out:
        from .place_report import Pages

        pages = Pages(study, problem, criteria, optimum, common, options, held_out, fitted, check)
        write(common, pages.files(curve, answers, warnings))

"""`jaxbed batch`."""

import itertools
import json
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .._base.arrays import as_design, is_double
from .._base.text import counted, printable
from .._estimate.first_runs import Case
from .._io.checkpoints import Checkpoints
from .._io.encoding import plain
from .._io.problem_file import Study
from .._io.results import FORMAT, as_csv
from .._results.display import interval_text
from .._results.types import Estimate
from .._runtime.progress import progress
from .._search.sweep import Sweep
from .options import Common
from .output import finish
from .process import all_devices, describe
from .sweep_inputs import inputs_digest

MAX_JOBS = 100_000
# Jobs are scored this many at a time, which bounds both memory and what a kill can lose.
_TOGETHER = 16
_COLUMNS = (
    "job",
    "seed",
    "noise_std",
    "count",
    "design_index",
    "eig",
    "lower",
    "upper",
    "converged",
)


class Job(NamedTuple):
    """A search for `count` sensors, or the scoring of a listed design."""

    job: int
    seed: int
    noise_std: float | None
    count: int | None  # type: ignore[assignment]
    design_index: int | None


def _jobs(study: Study, seed: int) -> list[Job]:
    if (spec := study.spec.batch) is None:
        raise ValueError(
            f"{study.path} needs a [batch] table: noise_stds, counts, designs or seeds."
        )
    if spec.designs and study.spec.wells:
        raise ValueError(f"{study.path}: listed designs cannot be mixed with [wells] to place.")
    tasks: list[Any] = [(count, None) for count in spec.counts]
    tasks += [(None, index) for index in range(len(spec.designs))]
    axes: list[Any] = [spec.seeds or [seed], spec.noise_stds or [None], tasks or [(None, None)]]
    if (count := math.prod(map(len, axes))) > MAX_JOBS:
        raise ValueError(f"The sweep has {count:,} jobs, and the limit is {MAX_JOBS:,}. Split it.")
    return [
        Job(k, seed, std, *task) for k, (seed, std, task) in enumerate(itertools.product(*axes))
    ]


def _case(study: Study, sweep: Sweep, job: Job, checkpoints: Checkpoints) -> Case:
    assert study.spec.batch is not None
    noise = sweep.problem.noise if job.noise_std is None else study.noise(job.noise_std)
    if job.design_index is not None:
        return Case(study.designs.of_batch(study.spec.batch.designs[job.design_index]), noise)
    if job.count is None and not study.designs.places:
        return Case(study.designs.to_score(), noise)
    if (name := f"search-{job.job}") not in checkpoints.done:
        checkpoints.keep(name, sweep.search(study.designs.space(job.count), noise))
    return Case(as_design(checkpoints.done[name]), noise)


def _run_together(study: Study, sweep: Sweep, jobs: list[Job], checkpoints: Checkpoints) -> None:
    cases: dict[Job, Case] = {}
    outcomes: dict[Job, Estimate | Exception] = {}
    for job in jobs:
        try:
            cases[job] = _case(study, sweep, job, checkpoints)
        except OSError:
            raise
        except Exception as error:
            outcomes[job] = error
    if cases:
        outcomes |= zip(cases, sweep.estimates(list(cases.values())), strict=True)
    for job, outcome in outcomes.items():
        fields = job._asdict() | {"design": cases[job].design if job in cases else None}
        if isinstance(outcome, Estimate):
            fields |= vars(outcome) | {"error": None}
        else:
            fields["error"] = describe(outcome) or repr(outcome)
        checkpoints.keep(f"job-{job.job}", plain(fields))


def _spell(row: dict[str, Any]) -> tuple[str, ...]:
    task = "as in the file" if row["count"] is None else f"place {row['count']}"
    task = task if row["design_index"] is None else f"design {row['design_index']}"
    start = (
        str(row["job"]),
        str(row["seed"]),
        "" if row["noise_std"] is None else f"{row['noise_std']:g}",
        task,
    )
    if row["error"]:
        return (*start, "", "", "failed")
    status = "converged" if row["converged"] else "not converged"
    return (*start, f"{row['eig']:.5g}", interval_text(row["lower"], row["upper"]), status)


def _reuse_note(reused: int, jobs: int, out: Path | None) -> str:
    start = "Nothing ran: all" if reused == jobs else f"{reused:,} of"
    return printable(
        f"{start} {counted(jobs, 'result')} were reused from the checkpoints in {out}. If a file "
        "that the model reads has changed, list it in [batch] depends_on, or give a new --out."
    )


def run(path: Path, common: Common) -> bool:
    """Whether every job succeeded."""
    study, first = Study.read(path), jax.process_index() == 0
    jobs, problem = _jobs(study, common.seed), study.searched
    common = common._replace(out=common.out or Path(f"{path.stem}-results"))
    settings = study.stated.model_dump(exclude_unset=True, exclude={"batch": {"depends_on"}})
    identity = [settings, jobs[0].seed]
    if not is_double():
        identity.append("float32")
    checkpoints = Checkpoints(
        common.out, identity, study.inputs, inputs=inputs_digest(study), writer=first
    )
    reused = 0
    with progress("Jobs", len(jobs)) as advance:
        for seed, own in itertools.groupby(jobs, lambda job: job.seed):
            sweep = Sweep(
                problem, seed, study.search_options(), study.estimate_options(), all_devices()
            )
            while group := list(itertools.islice(own, _TOGETHER)):
                # A group is scored whole or not at all, and failures are tried again.
                if any(
                    checkpoints.done.get(f"job-{job.job}", {"error": 1})["error"] for job in group
                ):
                    _run_together(study, sweep, group, checkpoints)
                else:
                    reused += len(group)
                advance(len(group))
    rows = [checkpoints.done[f"job-{job.job}"] for job in jobs]
    warnings = [f"Job {row['job']}: {text}" for row in rows for text in row.get("warnings", ())]
    warnings += [f"Job {row['job']} failed: {row['error']}" for row in rows if row["error"]]
    if checkpoints.stale:
        warnings.append("The model or its data changed since the last run, so its jobs ran again.")
    if first:
        if reused:
            print(_reuse_note(reused, len(jobs), common.out), file=sys.stderr)
        lines = ([*map(row.get, _COLUMNS), json.dumps(row["design"]), row["error"]] for row in rows)
        files = {"table.csv": as_csv([(*_COLUMNS, "design", "error"), *lines])}
        table = [
            ("job", "seed", "noise std", "task", "EIG", "95% interval", "status"),
            *map(_spell, rows),
        ]
        stored = {"format": FORMAT, "kind": "batch", "jobs": rows}
        finish(common, stored, [table], warnings, files)
    return not any(row["error"] for row in rows)

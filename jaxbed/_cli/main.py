"""The commands and their flags. Each imports its work late, so that help needs no JAX."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .. import __version__
from .options import Common, TableOptions
from .process import guarded, start

app = typer.Typer(
    help="Bayesian optimal experimental design: where to measure, and how much you will learn.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

File = Annotated[Path, Argument(metavar="FILE", help="A TOML problem file.")]
Seed = Annotated[
    int, Option(min=0, max=2**32 - 1, metavar="N", help="The same seed repeats a run.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the results into this folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the summary.")]
Names = list[str] | None
NoiseStd = Annotated[float | None, Option(metavar="S", help="The noise std of every column.")]
NoiseRelative = Annotated[float, Option(metavar="R", help="Add (R * output)^2 to the variance.")]
NoiseTable = Annotated[
    Path | None, Option(metavar="FILE", help="name,std; or PEST's weights or .pst.")
]
Kind = Annotated[
    str | None,
    Option(metavar="KIND", help="gaussian, student, bernoulli, binomial, multinomial or poisson."),
]
Trials = Annotated[int | None, Option(metavar="N", help="Of a binomial or multinomial.")]
Logits = Annotated[bool, Option("--logits", help="The columns are log odds, not probabilities.")]
Degrees = Annotated[
    float | None, Option(metavar="DF", help="Of Student noise, whose scale is the noise std.")
]
Limit = Annotated[float | None, Option(metavar="Y", help="Readings stop at this limit.")]
Columns = Annotated[
    Names, Option(metavar="NAMES", help="Use these only. Patterns such as 'h*' work.")
]
Exclude = Annotated[Names, Option(metavar="NAMES", help="Columns that cannot be measured.")]
Target = Annotated[Names, Option(metavar="NAMES", help="Forecast columns to learn about.")]
Transpose = Annotated[bool, Option("--transpose", help="The members are in columns.")]
DropFailed = Annotated[bool, Option("--drop-failed", help="Leave failed runs out.")]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help="The sheet, an .npz or .mat array, or a netCDF group.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="A code page, such as cp1250.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: '.' or ','.")]
Header = Annotated[
    bool | None, Option("--header/--no-header", help="Whether the first row holds names.")
]
Missing = Annotated[Names, Option(metavar="MARK", help="A number or word that means no data.")]
Member = Annotated[
    Names, Option(metavar="NAME", help="The column, or netCDF dimension, of the runs.")
]
Value = Annotated[
    Names, Option(metavar="NAME", help="The column, or netCDF variable, of the values.")
]
Inputs = Annotated[
    Path | None, Option(metavar="FILE", help="The parameters of each run, to fit an emulator to.")
]
PriorFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="Their [[parameters]]. By default the prior is fitted to them."),
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxbed {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    name: Annotated[str, Argument(metavar="NAME", help="Writes NAME.toml.")],
    example: Annotated[
        str | None,
        Option(
            help="A worked case: aquifer, catchment, pumping_test, plume, two_aquifers or bracket."
        ),
    ] = None,
) -> None:
    """Write a commented problem file to start from."""
    from .init import run

    run(name, example)


@app.command()
def place(
    file: File,
    curve: Annotated[
        bool, Option("--curve", help="Also give the EIG by number of sensors.")
    ] = False,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Find the design of greatest information gain."""
    start(out)
    from .place import run

    run(file, curve, Common(seed, out, json))


@app.command()
def eig(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A TOML problem file, or a table of runs.")
    ],
    noise_std: NoiseStd = None,
    noise_relative: NoiseRelative = 0.0,
    noise_table: NoiseTable = None,
    likelihood: Kind = None,
    trials: Trials = None,
    logits: Logits = False,
    df: Degrees = None,
    censor_low: Limit = None,
    censor_high: Limit = None,
    columns: Columns = None,
    exclude: Exclude = None,
    target: Target = None,
    transpose: Transpose = False,
    drop_failed: DropFailed = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    header: Header = None,
    missing: Missing = None,
    member: Member = None,
    value: Value = None,
    inputs: Inputs = None,
    prior: PriorFile = None,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Score the fixed sensors of a problem file, or the columns of a table."""
    options = TableOptions.among(locals())
    start(out)
    from .eig import run

    run(file, options, Common(seed, out, json))


@app.command()
def select(
    table: Annotated[
        Path | None,
        Argument(metavar="TABLE", help="Runs by candidate measurements; or a PEST control file."),
    ] = None,
    count: Annotated[
        int | None, Option("--count", "-k", metavar="K", help="How many to choose.")
    ] = None,
    noise_std: NoiseStd = None,
    noise_relative: NoiseRelative = 0.0,
    noise_table: NoiseTable = None,
    likelihood: Kind = None,
    trials: Trials = None,
    logits: Logits = False,
    df: Degrees = None,
    censor_low: Limit = None,
    censor_high: Limit = None,
    columns: Columns = None,
    exclude: Exclude = None,
    target: Target = None,
    goal: Annotated[
        str, Option(metavar="GOAL", help="information, or variance: that of the --target, left.")
    ] = "information",
    existing: Annotated[Names, Option(metavar="NAMES", help="What is measured already.")] = None,
    candidates: Annotated[
        Path | None, Option(metavar="CSV", help="name, with group, cost, x, y or z.")
    ] = None,
    group_by: Annotated[
        str | None, Option(metavar="REGEX", help="Group by the part in brackets.")
    ] = None,
    budget: Annotated[
        float | None, Option(metavar="B", help="The most that the picks may cost.")
    ] = None,
    min_spacing: Annotated[
        float, Option(metavar="D", help="The least distance between picks.")
    ] = 0.0,
    transpose: Transpose = False,
    drop_failed: DropFailed = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    header: Header = None,
    missing: Missing = None,
    member: Member = None,
    value: Value = None,
    inputs: Inputs = None,
    prior: PriorFile = None,
    jacobian: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="In place of runs. --prior is then a .unc or a covariance too."
        ),
    ] = None,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Choose measurements from a table of any simulator's runs, or from a Jacobian."""
    options = TableOptions.among(locals())
    start(out)
    from .select import Limits, run

    limits = Limits(count, existing, candidates, group_by, budget, min_spacing, goal)
    run(table, jacobian, options, limits, Common(seed, out, json))


@app.command()
def nodes(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A TOML file of [[parameters]], or a model.")
    ],
    count: Annotated[
        int, Option("--count", "-n", metavar="N", help="How many sets in all.")
    ] = 1024,
    replicates: Annotated[int, Option(min=4, max=16, metavar="R", help="Independent groups.")] = 8,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Write parameter sets for an outside simulator, as CSV."""
    start(out)
    from .nodes import run

    run(file, count, replicates, Common(seed, out, json))


@app.command()
def convergence(
    problem: Annotated[str, Argument(metavar="deconvolution|darcy|FILE")],
    paper: Annotated[bool, Option("--paper", help="Use the paper's rules and sizes.")] = False,
    vector: Annotated[Path | None, Option(metavar="PATH", help="A vector for the nodes.")] = None,
    rule_vector: Annotated[
        Path | None, Option(metavar="PATH", help="One for the Möbius rule.")
    ] = None,
    max_nodes: Annotated[
        int | None, Option(min=32, max=2**13, metavar="M", help="The largest M.")
    ] = None,
    realisations: Annotated[int, Option(min=2, max=1000, metavar="R", help="For each M.")] = 30,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Measure the error of the paper's estimator against the number of nodes."""
    start(out)
    from .convergence import Settings, run

    run(
        Settings(problem, paper, vector, rule_vector, max_nodes, realisations),
        Common(seed, out, json),
    )


@app.command()
def batch(
    file: Annotated[Path, Argument(metavar="FILE", help="A problem file with a [batch] table.")],
    distributed: Annotated[
        bool, Option("--distributed", help="Join hosts by jax.distributed.")
    ] = False,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Sweep over designs, noise levels, sensor counts and seeds. Run it again to resume."""
    start(out, distributed=distributed)
    from .batch import run

    if not run(file, Common(seed, out, json)):
        raise typer.Exit(1)


def main() -> None:
    guarded(lambda: app(prog_name="jaxbed"))

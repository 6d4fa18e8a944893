"""The command line: arguments in, a summary and an exit code out."""

import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from gridhedge import api
from gridhedge.engine.errors import GridhedgeError, InputError, is_debugging
from gridhedge.engine.wording import aligned
from gridhedge.jobs.launcher import find_launcher, leave
from gridhedge.models.catalogue import EXAMPLES
from gridhedge.studies.summary import comparison_summary, summary

_EXIT_CODES = {"optimal": 0, "feasible": 1, "infeasible": 3, "time_limit": 4, "interrupted": 4}

app = typer.Typer(
    help="Scenario decomposition for power systems under uncertainty.",
    epilog="Exit codes: 0 done, 2 bad input, 3 infeasible, 4 stopped early, 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
RankCount = Annotated[
    int | None,
    typer.Option(metavar="N", help="MPI ranks to start. Default: 1, or those of mpiexec or srun."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a study key; repeatable."),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same file.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gridhedge {version('gridhedge')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Which example.")] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="Default: ./NAME")] = None,
) -> None:
    """Write a study to edit and run, or list the examples."""
    if name is None:
        print("\n".join(f"{each}  {about}" for each, (_, about) in EXAMPLES.items()))
        return
    study = api.write_example(name, folder or Path(name))
    print(f"Wrote {study}: {EXAMPLES[name][1]}.")


@app.command()
def check(study: StudyFile, settings: Settings = None) -> None:
    """Read and validate a study, and print its sizes."""
    sizes = api.check(study, overrides=_overrides(settings), progress=True)
    print(f"{study} is valid.")
    _print_table([(f"  {name}", f"{size:,}") for name, size in sizes.items()])


@app.command()
def run(
    study: StudyFile, out: OutFolder, ranks: RankCount = None, settings: Settings = None
) -> None:
    """Solve a study, and write its results."""
    with _first_task_speaks():
        result = api.run(study, out, ranks=ranks, overrides=_overrides(settings), progress=True)
    print(summary(result, out))
    leave(_EXIT_CODES[result.status])


@app.command()
def verify(
    study: StudyFile,
    plan: Annotated[Path, typer.Option(metavar="FILE", help="A commitment.csv or result.json.")],
    out: OutFolder,
    ranks: RankCount = None,
    settings: Settings = None,
) -> None:
    """Check and price any commitment, and name what it breaks."""
    with _first_task_speaks():
        overrides = _overrides(settings)
        result = api.verify(study, plan, out, ranks=ranks, overrides=overrides, progress=True)
    print(summary(result, out))
    leave(0 if result.status == "feasible" else _EXIT_CODES[result.status])


@app.command()
def compare(
    study: StudyFile, out: OutFolder, ranks: RankCount = None, settings: Settings = None
) -> None:
    """Rank the plans for uniform, mean and BHMM factors by their replayed cost."""
    with _first_task_speaks():
        found = api.compare(study, out, ranks=ranks, overrides=_overrides(settings), progress=True)
    print(comparison_summary(found, out))
    leave(_EXIT_CODES[found["status"]])


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's or comparison's folder.")],
) -> None:
    """Write report.html again from a folder's results."""
    print(f"Wrote {api.report(folder)}.")


@app.command()
def scenarios(
    study: StudyFile, out: OutFolder, ranks: RankCount = None, settings: Settings = None
) -> None:
    """Write a study's scenarios as HDF5 shards."""
    with _first_task_speaks():
        overrides = _overrides(settings)
        count = api.write_scenarios(study, out, ranks=ranks, overrides=overrides, progress=True)
    print(f"Wrote {out}. Scenarios: {count:,}.")


@app.command()
def fit(
    records: Annotated[Path, typer.Argument(metavar="RECORDS.csv", help="The meter records.")],
    out: Annotated[Path, typer.Option(metavar="MODEL.json", help="The model file to write.")],
    seed: Seed = 1,
    tolerance: Annotated[
        float, typer.Option(help="Factors this near each other, or zero, may count as equal.")
    ] = 0.002,
) -> None:
    """Fit a BHMM to the records of one aggregation."""
    rows = api.fit(records, out, seed=seed, tolerance=tolerance, progress=True)
    _print_table([("HFC & HPC", "Dimension", "Components", "Proportion"), *rows])
    print(f"Wrote {out}.")


@app.command()
def sample(
    model: Annotated[Path, typer.Argument(metavar="MODEL.json", help="A fitted model.")],
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder for shards, or a file ending in .csv.")
    ],
    count: Annotated[int, typer.Option(help="Scenarios to draw.")] = 1000,
    hours: Annotated[int, typer.Option(help="Hours in each.")] = 24,
    seed: Seed = 1,
    persistence: Annotated[
        bool, typer.Option(help="Hours persist as in the records, or are independent.")
    ] = True,
) -> None:
    """Draw scenarios from a fitted model."""
    api.sample(model, out, count=count, hours=hours, seed=seed, persistence=persistence)
    print(f"Wrote {out}. Scenarios: {count:,}; hours: {hours}.")


def _overrides(settings: list[str] | None) -> dict[str, object]:
    """A value is read as TOML if it is TOML, and otherwise as text."""
    overrides: dict[str, object] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key:
            raise InputError(f"--set {setting}: write it as section.key=value.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = text
        overrides[key] = text if hasattr(value, "isoformat") else value  # a folder named as a date
    return overrides


def _print_table(rows: list[tuple[str, ...]]) -> None:
    print(*aligned(rows), sep="\n")


@contextmanager
def _first_task_speaks() -> Iterator[None]:
    """Under a launcher the other tasks end quietly with 0, since it merges their exit codes."""
    if find_launcher().task == 0:
        yield
        return
    with suppress(GridhedgeError):
        yield
    leave(0)


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a user's names must not fail in an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="gridhedge")
    except Exception as error:
        if is_debugging():
            raise
        known = error if isinstance(error, GridhedgeError) else _unforeseen(error)
        print(known, file=sys.stderr)
        leave(known.exit_code)


def _unforeseen(error: Exception) -> GridhedgeError:
    if isinstance(error, OSError) and error.filename:
        return GridhedgeError(f"{error.filename}: {error.strerror}.")
    return GridhedgeError(
        f"gridhedge failed with {type(error).__name__}: {error}\n"
        "Set GRIDHEDGE_DEBUG=1 to see where."
    )

"""The public functions. Each does what the command of the same purpose does."""

import operator
import os
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from gridhedge.engine.errors import InputError
from gridhedge.engine.progress import Show, on_standard_error, show_nothing
from gridhedge.jobs.launch import ByName, launch
from gridhedge.studies.result import Result, read_result

PathLike = str | os.PathLike[str]


def write_example(name: str, folder: PathLike) -> Path:
    """Write a complete study to edit and run, and return the path of its study.toml."""
    from gridhedge.studies import examples

    return examples.write_example(name, Path(folder))


def check(
    study: PathLike, *, overrides: Mapping[str, object] | None = None, progress: bool = False
) -> dict[str, int]:
    """Read and validate a study and all that it names, and return its sizes."""
    from gridhedge.studies.preparation import check_study

    with _display(progress) as show:
        return check_study(Path(study), dict(overrides or {}), show)


def run(
    study: PathLike,
    out: PathLike,
    *,
    ranks: int | None = None,
    overrides: Mapping[str, object] | None = None,
    progress: bool = False,
) -> Result:
    """Solve a study, and write its results to the folder `out`.

    `overrides` maps keys such as "risk.epsilon" to values. An infeasible or stopped run is a
    result too: look at its `status`. Bad input raises `InputError`.
    """
    arguments = Path(study), dict(overrides or {}), Path(out), time.time()
    result: Result = _on_ranks("gridhedge.studies.run:run_study", arguments, ranks, progress)
    return result


def verify(
    study: PathLike,
    plan: PathLike,
    out: PathLike,
    *,
    ranks: int | None = None,
    overrides: Mapping[str, object] | None = None,
    progress: bool = False,
) -> Result:
    """Check and price the commitment in the file `plan`, and write the results to `out`.

    The status is "feasible", or else "infeasible" with the reasons in `data["breaches"]`.
    """
    arguments = Path(study), dict(overrides or {}), Path(plan), Path(out)
    result: Result = _on_ranks("gridhedge.studies.verify:verify_plan", arguments, ranks, progress)
    return result


def compare(
    study: PathLike,
    out: PathLike,
    *,
    ranks: int | None = None,
    overrides: Mapping[str, object] | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Solve for uniform, mean and BHMM factors, replay each plan, and rank them by its cost.

    Returns the content of compare.json in the folder `out`.
    """
    job, arguments = (
        "gridhedge.studies.compare:compare_study",
        (Path(study), dict(overrides or {}), Path(out)),
    )
    comparison: dict[str, Any] = _on_ranks(job, arguments, ranks, progress)
    return comparison


def report(folder: PathLike) -> Path:
    """Write report.html again from the results in a folder, and return its path."""
    from gridhedge.studies.report import write_report

    return write_report(Path(folder))


def write_scenarios(
    study: PathLike,
    out: PathLike,
    *,
    ranks: int | None = None,
    overrides: Mapping[str, object] | None = None,
    progress: bool = False,
) -> int:
    """Write a study's scenarios as shards in the folder `out`, and return how many there are."""
    job = "gridhedge.studies.preparation:write_scenarios"
    count: int = _on_ranks(job, (Path(study), dict(overrides or {}), Path(out)), ranks, progress)
    return count


def fit(
    records: PathLike,
    out: PathLike,
    *,
    seed: int = 1,
    tolerance: float = 0.002,
    progress: bool = False,
) -> list[tuple[str, str, str, str]]:
    """Fit a BHMM to one aggregation's records, and write it to the file `out`.

    Factors within `tolerance` of each other, or of zero, may count as equal. Returns the rows of
    the model's table, for display: group, dimension, components and proportion.
    """
    from gridhedge.studies.factor_models import fit_file

    with _display(progress) as show:
        return fit_file(Path(records), Path(out), _whole("seed", seed), tolerance, show)


def sample(
    model: PathLike,
    out: PathLike,
    *,
    count: int = 1000,
    hours: int = 24,
    seed: int = 1,
    persistence: bool = True,
) -> None:
    """Draw scenarios from a fitted model into a folder of shards, or a table if `out` ends .csv."""
    from gridhedge.studies.factor_models import sample_file

    sizes = _whole("count", count), _whole("hours", hours), _whole("seed", seed)
    sample_file(Path(model), Path(out), *sizes, persistence)


def load_result(path: PathLike) -> Result:
    """Read the result of an earlier run, from its folder or its result.json."""
    return read_result(Path(path))


def _on_ranks(function: str, arguments: tuple[Any, ...], ranks: int | None, progress: bool) -> Any:
    count = ranks if ranks is None else _whole("ranks", ranks)
    with _display(progress) as show:
        return launch(partial(ByName(function), *arguments), count, show)


def _whole(name: str, value: int) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be an integer, not {value!r}.") from None


def _display(progress: bool) -> AbstractContextManager[Show]:
    return on_standard_error() if progress else nullcontext(show_nothing)

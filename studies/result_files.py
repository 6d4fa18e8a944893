"""Write a run's files. result.json comes last, so its tables are whole once it stands."""

import math
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gridhedge.decomposition.driver import Driver
from gridhedge.engine.errors import InputError
from gridhedge.engine.files import sha256_of, write_json
from gridhedge.engine.progress import Step
from gridhedge.engine.tables import write_table
from gridhedge.models.interface import Findings
from gridhedge.studies.result import FORMAT, KIND, RESULT_FILE, Result, result_from
from gridhedge.studies.study_file import Study

CONVERGENCE_FILE = "convergence.csv"

_PACKAGES = ("gridhedge", "highspy", "pyomo", "numpy", "scipy", "scikit-learn", "h5py", "mpi4py")


def check_inputs_are_safe(study: Study, inputs: Iterable[Path], out: Path) -> None:
    written = {
        (out / name).resolve() for name in (RESULT_FILE, CONVERGENCE_FILE, *study.model.tables)
    }
    for path in inputs:
        if path.resolve() in written:
            raise InputError(
                f"{path}: the results would overwrite this input. Choose another --out."
            )


def provenance(study: Study, inputs: Iterable[Path]) -> dict[str, Any]:
    """Paths are relative to the study file where they lie below it."""

    def shown(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: shown(each) for key, each in value.items() if each is not None}
        if isinstance(value, Path) and value.is_relative_to(study.path.parent):
            value = value.relative_to(study.path.parent)
        return value.as_posix() if isinstance(value, Path) else value

    return {
        "study": shown(study.settings.model_dump()),
        "inputs": {
            shown(path): sha256_of(path) for path in (study.path, *inputs) if path.is_file()
        },
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
    }


def write_result(
    out: Path, study: Study, driver: Driver, findings: Findings, about: dict[str, Any]
) -> Result:
    """`about` holds the further fields that describe the run."""
    last = Step(driver.iterations, driver.lower, driver.upper, driver.seconds)
    content = {
        "format": FORMAT,
        "kind": KIND,
        "model": study.settings.model,
        "status": driver.status,
        "objective": _finite(last.upper),
        "lower_bound": _finite(last.lower),
        "gap": _finite(last.gap),
        "iterations": last.iteration,
        "seconds": round(last.seconds, 3),
        **study.model.no_answer,
        **findings.fields,
        **about,
    }
    steps = [
        (each.iteration, *map(_finite, (each.lower, each.upper, each.gap)), round(each.seconds, 3))
        for each in driver.steps
    ]
    for name, (header, rows) in findings.tables.items():
        write_table(out / name, header, rows)
    header = ("iteration", "lower_bound", "upper_bound", "gap", "seconds")
    write_table(out / CONVERGENCE_FILE, header, steps)
    write_json(out / RESULT_FILE, content)
    for name in set(study.model.tables) - set(findings.tables):
        if (out / name).is_file():  # an earlier run's table must not pass for this one's
            (out / name).unlink()
    return result_from(content)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

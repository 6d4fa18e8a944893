"""Write a run's files. result.json comes last, so its tables are whole once it stands."""

import math
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gridhedge.decomposition.driver import Driver
from gridhedge.engine.errors import InputError
from gridhedge.engine.files import make_folder, sha256_of, write_json
from gridhedge.engine.progress import Step
from gridhedge.engine.tables import write_table
from gridhedge.models.interface import Findings, OutputTable
from gridhedge.scenarios.bhmm import Bhmm, save_model
from gridhedge.studies.result import FORMAT, KIND, RESULT_FILE, Result, read_result, result_from
from gridhedge.studies.study_file import Study

_CONVERGENCE_FILE, _MODEL_FOLDER = "convergence.csv", "models"
_PACKAGES = ("gridhedge", "highspy", "pyomo", "numpy", "scipy", "scikit-learn", "h5py", "mpi4py")


class ResultFolder:
    """`tables` names every table that the study's model may write."""

    def __init__(self, path: Path, tables: Iterable[str]) -> None:
        self._path, self.shards = path, path / "shards"
        self._files = [path / name for name in (RESULT_FILE, _CONVERGENCE_FILE, *tables)]

    def check_is_usable(self, inputs: Iterable[Path]) -> None:
        written = {path.resolve() for path in self._files}
        for path in inputs:
            if path.resolve() in written:
                raise InputError(
                    f"{path}: the results would overwrite this input. Choose another --out."
                )
        make_folder(self._path)

    def clear(self) -> None:
        """Remove an earlier run's results, so that they cannot pass for this one's."""
        try:
            listed = read_result(self._path).data.get("models", [])
        except InputError:
            listed = []
        models = (self._path / _MODEL_FOLDER).glob("*.json")
        for path in [*self._files, *(m for m in models if f"{_MODEL_FOLDER}/{m.name}" in listed)]:
            if path.is_file():
                path.unlink()

    def save_models(self, models: Mapping[str, Bhmm]) -> list[str]:
        """Return the files' paths within the folder."""
        paths = [f"{_MODEL_FOLDER}/{quote(name, safe='')}.json" for name in models]
        for path, model in zip(paths, models.values(), strict=True):
            save_model(model, self._path / path)
        return paths

    def write(
        self, study: Study, driver: Driver, findings: Findings, about: dict[str, Any]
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
        self.clear()
        for name, table in {**findings.tables, _CONVERGENCE_FILE: _convergence(driver)}.items():
            write_table(self._path / name, *table)
        write_json(self._path / RESULT_FILE, content)
        return result_from(content)


def provenance(study: Study, inputs: Iterable[Path]) -> dict[str, Any]:
    """Paths are relative to the study file where they lie below it."""

    def shown(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: shown(each) for key, each in value.items() if each is not None}
        if isinstance(value, Path) and value.is_relative_to(study.path.parent):
            value = value.relative_to(study.path.parent)
        return value.as_posix() if isinstance(value, Path) else value

    files = [path for path in (study.path, *inputs) if path.is_file()]
    return {
        "study": shown(study.settings.model_dump()),
        "inputs": {shown(path): sha256_of(path) for path in files},
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
    }


def _convergence(driver: Driver) -> OutputTable:
    rows = [
        (each.iteration, *map(_finite, (each.lower, each.upper, each.gap)), round(each.seconds, 3))
        for each in driver.steps
    ]
    return ("iteration", "lower_bound", "upper_bound", "gap", "seconds"), rows


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

"""A run's folder. result.json is written after the tables that it lists, so they are whole."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gridhedge.engine.errors import InputError
from gridhedge.engine.files import make_folder, write_json
from gridhedge.engine.tables import write_table
from gridhedge.models.interface import Model, OutputTable
from gridhedge.scenarios.bhmm import save_model
from gridhedge.scenarios.shard_manifest import MANIFEST
from gridhedge.scenarios.shards import MapTasks, write_shards
from gridhedge.scenarios.source import Source
from gridhedge.studies.result import (
    CONVERGENCE_FILE,
    FORMAT,
    KIND,
    REPORT_FILE,
    RESULT_FILE,
    read_result,
)

_MODEL_FOLDER = "models"


class ResultFolder:
    """It never removes or overwrites one of the `inputs`."""

    def __init__(self, path: Path, model: Model, inputs: Iterable[Path]) -> None:
        self.path, self.shards, self._guests = path, path / "shards", model.guests
        self._own = [RESULT_FILE, REPORT_FILE, CONVERGENCE_FILE, *model.tables]
        self._own += model.guests.values()
        self._inputs = {each.resolve() for each in inputs}
        self._tables: list[str] = []
        self._cleared = False

    def check_is_usable(self, inputs: Sequence[Path]) -> None:
        self._inputs |= {each.resolve() for each in inputs}
        check_spares_inputs(self.path, self._own, inputs)
        make_folder(self.path)

    def clear(self) -> None:
        """Remove an earlier run's results, so that they cannot pass for this one's."""
        if self._cleared:
            return
        try:
            earlier = read_result(self.path).data
        except InputError:
            earlier = {}
        listed = [*earlier.get("models", []), *earlier.get("files", [])]
        models = [f"{_MODEL_FOLDER}/{m.name}" for m in (self.path / _MODEL_FOLDER).glob("*.json")]
        for name in [*self._own, *(each for each in (*models, *self._guests) if each in listed)]:
            path = self.path / name
            if path.is_file() and path.resolve() not in self._inputs:
                path.unlink()
                if path.parent != self.path and not any(path.parent.iterdir()):
                    path.parent.rmdir()
        self._cleared = True

    def save_scenarios(self, source: Source, map_tasks: MapTasks) -> list[str]:
        """Write the shards and any fitted models. Return the models' paths within the folder."""
        check_spares_inputs(self.shards, [MANIFEST], self._inputs)
        self.clear()
        write_shards(source, self.shards, map_tasks)
        paths = [f"{_MODEL_FOLDER}/{quote(name, safe='')}.json" for name in source.models]
        for path, model in zip(paths, source.models.values(), strict=True):
            save_model(model, self.path / path)
        return paths

    def write(self, fields: Mapping[str, Any], tables: Mapping[str, OutputTable]) -> None:
        """Add these tables, and replace result.json."""
        self.clear()
        for name, table in tables.items():
            if name in self._guests and (self.path / name).exists():
                name = self._guests[name]
            write_table(self.path / name, *table)
            self._tables.append(name)
        content = {"format": FORMAT, "kind": KIND, **fields, "files": self._tables}
        write_json(self.path / RESULT_FILE, content)


def check_spares_inputs(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    written = {(folder / name).resolve() for name in names}
    for path in inputs:
        if path.resolve() in written:
            raise InputError(
                f"{path}: the results would overwrite this input. Choose another --out."
            )

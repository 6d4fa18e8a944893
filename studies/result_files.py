"""A run's folder. result.json is written after the tables that it lists, so they are whole."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count, islice
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

from gridhedge.engine.errors import InputError
from gridhedge.engine.files import make_folder, sha256_of, write_json
from gridhedge.engine.tables import write_table
from gridhedge.models.interface import Model, OutputTable
from gridhedge.scenarios.bhmm import save_model
from gridhedge.scenarios.shard_manifest import MANIFEST
from gridhedge.scenarios.shards import MapTasks, write_shards
from gridhedge.scenarios.source import Source
from gridhedge.studies.result import (
    COMPARISON_FILE,
    CONVERGENCE_FILE,
    FORMAT,
    KIND,
    REPORT_FILE,
    RESULT_FILE,
    read_result,
)

_MODEL_FOLDER = "models"
_MOST_PLACES = 1000


class ResultFolder:
    """It never removes or overwrites one of the `inputs`."""

    def __init__(self, path: Path, model: Model, inputs: Iterable[Path]) -> None:
        self.path, self.shards, self._guests = path, path / "shards", model.guests
        self._own = [RESULT_FILE, REPORT_FILE, CONVERGENCE_FILE, *model.tables]
        self._inputs = {each.resolve() for each in inputs}
        self._tables: list[str] = []
        self._checksums: dict[str, str] = {}
        self._cleared = False

    def check_is_usable(self, inputs: Sequence[Path]) -> None:
        self._inputs |= {each.resolve() for each in inputs}
        check_spares_inputs(self.path, self._own, inputs)
        check_is_not_taken(self.path, COMPARISON_FILE, "a comparison")
        make_folder(self.path)

    def clear(self) -> None:
        """Remove an earlier run's results, so that they cannot pass for this one's."""
        if self._cleared:
            return
        try:
            earlier = read_result(self.path).data
        except InputError:
            earlier = {}
        models = [f"{_MODEL_FOLDER}/{m.name}" for m in (self.path / _MODEL_FOLDER).glob("*.json")]
        models = [name for name in models if name in earlier.get("models", [])]
        for name in [*self._own, *models, *self._untouched_guests(earlier.get("checksums", {}))]:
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
            is_guest = name in self._guests
            if is_guest:
                name = next(each for each in self._places(name) if not (self.path / each).exists())
            write_table(self.path / name, *table)
            self._tables.append(name)
            if is_guest:
                self._checksums[name] = sha256_of(self.path / name)
        listing = {"files": self._tables, "checksums": self._checksums}
        write_json(self.path / RESULT_FILE, {"format": FORMAT, "kind": KIND, **fields, **listing})

    def _places(self, guest: str) -> Iterator[str]:
        yield guest
        other = PurePosixPath(self._guests[guest])
        yield str(other)
        yield from (str(other.with_stem(f"{other.stem}-{number}")) for number in count(2))

    def _untouched_guests(self, checksums: Mapping[str, str]) -> Iterator[str]:
        """One that the user has added to is the user's."""
        for guest in self._guests:
            for name in islice(self._places(guest), _MOST_PLACES):
                path = self.path / name
                if name in checksums and path.is_file() and sha256_of(path) == checksums[name]:
                    yield name


def check_spares_inputs(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    written = {(folder / name).resolve() for name in names}
    for path in inputs:
        if path.resolve() in written:
            raise InputError(
                f"{path}: the results would overwrite this input. Choose another --out."
            )


def check_is_not_taken(folder: Path, name: str, what: str) -> None:
    """Runs and comparisons do not share a folder, where one's files could pass for the other's."""
    if (folder / name).exists():
        raise InputError(f"{folder}: this folder holds {what} ({name}). Choose another --out.")

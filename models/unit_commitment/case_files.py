"""Finding the files of a case folder."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from pathlib import Path

from gridhedge.engine.errors import InputError

_REQUIRED = ("generators.csv", "costs.csv", "load.csv")
_OPTIONAL = ("lines.csv", "reserves.csv", "aggregations.csv", "ders.csv")
_TABLE_FILE = re.compile(r"(.*?) *(\(\d+\))?(\.(csv|tsv|txt|xlsx?|ods|gz|zip))* *")
_MISSPELT_SIMILARITY = 0.8


def find_case_files(folder: Path) -> dict[str, Path]:
    """The files that are present, by name."""
    present = _listing(folder)
    for name in (*_REQUIRED, *_OPTIONAL):
        _check_letter_case(folder, name, present)
        if name not in present:
            _check_no_lookalike(folder, name, present)
    _check_required_files(folder, present)
    _check_aggregation_files_are_paired(folder, present)
    return {name: folder / name for name in (*_REQUIRED, *_OPTIONAL) if name in present}


def _listing(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except FileNotFoundError:
        raise InputError(f"{folder}: there is no such case folder.") from None
    except NotADirectoryError:
        raise InputError(f"{folder}: this is a file, but a case is a folder of tables.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot read this folder: {error.strerror}.") from None


def _check_letter_case(folder: Path, name: str, present: Sequence[str]) -> None:
    for other in present:
        if other != name and other.casefold() == name:
            remedy = f"Keep only one, as {name}" if name in present else f"Rename it to {name}"
            raise InputError(
                f"{folder / other}: the name differs from {name} only in letter case. {remedy}."
            )


def _check_no_lookalike(folder: Path, name: str, present: Sequence[str]) -> None:
    """An optional file under a slightly wrong name must not pass for an absent one."""
    for other in present:
        match = _TABLE_FILE.fullmatch(other.casefold())
        if not match or (folder / other).is_dir():
            continue
        if SequenceMatcher(None, match[1], Path(name).stem).ratio() >= _MISSPELT_SIMILARITY:
            raise InputError(
                f"{folder / other}: is this meant to be {name}? Save it as CSV under that name, "
                "or move it out of the case folder."
            )


def _check_required_files(folder: Path, present: Sequence[str]) -> None:
    if missing := [name for name in _REQUIRED if name not in present]:
        raise InputError(f"{folder}: the case folder has no {', '.join(missing)}.")


def _check_aggregation_files_are_paired(folder: Path, present: Sequence[str]) -> None:
    for one, other in (("aggregations.csv", "ders.csv"), ("ders.csv", "aggregations.csv")):
        if one in present and other not in present:
            raise InputError(f"{folder}: there is {one} but no {other}. Give both or neither.")

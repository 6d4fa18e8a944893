"""Reading lines.csv."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridhedge.engine.limits import MAX_BUSES, MAX_LINES, MAX_MAGNITUDE, check_limit
from gridhedge.engine.tables import Column, Table, read_table
from gridhedge.engine.tables.columns import folded
from gridhedge.models.fields import MW, NAME, check_all_in_service
from gridhedge.models.grid import Grid, Line, SingularGridError, build_grid, buses_of, islands

_COLUMNS = (
    NAME,
    Column("from_bus", aliases=("from",), text=True),
    Column("to_bus", aliases=("to",), text=True),
    Column("reactance", units=("p.u.", "pu", "%"), aliases=("x",)),
    Column("limit", units=(*MW, "MVA")),
)
_LISTED_NAMES = 10


def read_grid(path: Path) -> Grid:
    table = read_table(path, _COLUMNS, may_be_empty=True)
    if not len(table):
        raise table.file_error("there are no lines. For one copper plate, remove the file.")
    check_limit(path.name, len(table), MAX_LINES, "lines")
    table.check_unique("name")
    check_all_in_service(table)
    lines = _lines(table)
    check_limit(path.name, len(buses_of(lines)), MAX_BUSES, "buses")
    _check_ends_differ(table, lines)
    _check_one_spelling_per_bus(table, lines)
    _check_connected(table, lines)
    try:
        return build_grid(lines)
    except SingularGridError:
        raise table.file_error(
            f"the network is singular, so its flows are not determined. {_singular_cause(lines)}"
        ) from None


def _lines(table: Table) -> list[Line]:
    reactances, limits = table.numbers("reactance"), table.numbers("limit")
    table.refuse(
        "reactance",
        np.abs(reactances) < 1 / MAX_MAGNITUDE,
        "leaves the flow undefined. Give a small reactance, or merge the two buses",
    )
    table.refuse("limit", limits <= 0, "must be positive. For no limit, give a large number")
    texts = [table.texts(name) for name in ("name", "from_bus", "to_bus")]
    return list(map(Line, texts[0], texts[1], texts[2], reactances.tolist(), limits.tolist()))


def _check_ends_differ(table: Table, lines: Sequence[Line]) -> None:
    for index, line in enumerate(lines):
        if line.from_bus == line.to_bus:
            raise table.error(index, f'the line runs from bus "{line.to_bus}" to itself.')


def _check_one_spelling_per_bus(table: Table, lines: Sequence[Line]) -> None:
    """A slip such as b1 for B1 would make a new bus and change the flows unseen."""
    spellings: dict[str, str] = {}
    for index, line in enumerate(lines):
        for bus in (line.from_bus, line.to_bus):
            known = spellings.setdefault(folded(bus), bus)
            if known != bus:
                raise table.error(
                    index,
                    f'bus "{bus}" differs from "{known}" only in letter case or spacing. '
                    "Spell them alike if they are one bus, or rename one.",
                )


def _check_connected(table: Table, lines: Sequence[Line]) -> None:
    main, *others = islands(lines)
    if others:
        cut_off = _listed([bus for island in others for bus in island])
        raise table.file_error(
            f'the grid is islanded: no line joins buses {cut_off} to the part with "{main[0]}". '
            "Add the missing line, or mend a misspelt bus."
        )


def _singular_cause(lines: Sequence[Line]) -> str:
    negative = [line.name for line in lines if line.reactance < 0]
    if negative:
        return f"Check the negative reactance of {_listed(negative)}: it cancels others."
    smallest = min(lines, key=lambda line: line.reactance)
    return f'The reactances differ too much in size; the smallest is that of "{smallest.name}".'


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(f'"{name}"' for name in names[:_LISTED_NAMES])
    hidden = len(names) - _LISTED_NAMES
    return f"{shown} and {hidden} more" if hidden > 0 else shown

"""Reading a user's five-minute load."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.tables import Column, Table, read_table
from gridhedge.engine.tables.columns import keyword, names_a_total, split_unit
from gridhedge.models.fields import MW
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.demand_reader import load_by_bus
from gridhedge.models.unit_commitment.realtime import slots
from gridhedge.models.unit_commitment.realtime.seeded import interpolated
from gridhedge.models.unit_commitment.realtime.slot_rows import SLOT_COLUMNS, rows_by_slot

_TOTAL = Column("total", MW)
_TOTAL_HEADINGS = ("load", "demand", "mw", "loadmw", "demandmw", "totalmw")


@dataclass(frozen=True)
class GivenLoad:
    """`mw` is slot × bus. `clock` has each slot's time in seconds, where the file gives dates."""

    mw: Floats
    clock: Ints | None


def read_slot_load(path: Path, case: Case) -> GivenLoad:
    table = read_table(path, SLOT_COLUMNS, more_columns=True)
    order, clock = rows_by_slot(table)
    per_day = case.hours * slots.PER_HOUR
    if len(order) % per_day:
        raise table.file_error(
            f"there are {len(order):,} slots, but the case's {case.hours} hours need {per_day}, "
            "or a multiple of that for several days."
        )
    if (total := _lone_total(table, case)) is not None:
        mw = total[order, None] * np.tile(_bus_shares(case), (len(order) // per_day, 1))
    else:
        mw = _by_bus(table, case)[order]
    return GivenLoad(mw, clock)


def _lone_total(table: Table, case: Case) -> Floats | None:
    others = list(table.unclaimed_data().items())
    if len(others) != 1:
        return None
    position, heading = others[0]
    label, unit = split_unit(heading)
    is_bus = keyword(label) in map(keyword, case.grid.buses)
    if is_bus or not (names_a_total(label) or keyword(label) in _TOTAL_HEADINGS):
        return None
    table.check_unit(heading, "kW" if keyword(label).endswith("kw") else unit, _TOTAL)
    table.claim(position, _TOTAL)
    return table.numbers(_TOTAL.name)


def _bus_shares(case: Case) -> Floats:
    """Slot × bus, as in the forecast. Where that sums to nothing, by the buses' size."""
    forecast, size = interpolated(case.load), abs(case.load).sum(axis=0) + 1e-9
    totals = forecast.sum(axis=1, keepdims=True)
    usable = totals > 0.1 * abs(forecast).sum(axis=1, keepdims=True)
    return np.where(usable, forecast / np.where(usable, totals, 1), size / size.sum())


def _by_bus(table: Table, case: Case) -> Floats:
    load = load_by_bus(table, case.grid.buses, more_buses=False, source="the case")
    for bus, forecast in zip(case.grid.buses, case.load.T, strict=True):
        if forecast.any() and bus not in load:
            raise table.header_error(f'there is no column for "{bus}", which has load in the case.')
    return np.column_stack([load.get(bus, np.zeros(len(table))) for bus in case.grid.buses])

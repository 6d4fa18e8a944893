"""Reading a user's five-minute load."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.tables import Column, Table, read_table
from gridhedge.engine.tables.columns import keyword, names_a_total, split_unit
from gridhedge.engine.tables.dates import DAY, HOUR, looks_like_date, read_stamps, time_of_day
from gridhedge.engine.tables.time_columns import DATE, TIME, claim_time_columns
from gridhedge.engine.tables.timeline import place_in_time
from gridhedge.models.fields import MW
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.demand_reader import load_by_bus
from gridhedge.models.unit_commitment.realtime import slots
from gridhedge.models.unit_commitment.realtime.seeded import interpolated

_SLOT = Column("slot", aliases=("interval", "period"), optional=True)
_TOTAL = Column("total", MW)
_TOTAL_HEADINGS = ("load", "demand", "mw", "loadmw", "demandmw", "totalmw")


@dataclass(frozen=True)
class GivenLoad:
    """`mw` is slot × bus. `clock` has each slot's time in seconds, where the file gives dates."""

    mw: Floats
    clock: Ints | None


def read_slot_load(path: Path, case: Case) -> GivenLoad:
    table = read_table(path, (TIME, DATE, _SLOT), more_columns=True)
    order, clock = _rows_in_order(table)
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
    return GivenLoad(mw, None if clock is None else clock[order])


def _rows_in_order(table: Table) -> tuple[Ints, Ints | None]:
    columns, clock = claim_time_columns(table), None
    if "slot" in table and "time" not in table and not looks_like_date(table.cell("slot", 0)):
        columns = ()
    if columns == ("time",) and not looks_like_date(table.cell("time", 0)):
        name, seconds = "time", _times_of_one_day(table)
    elif columns:
        stamps = read_stamps(table, *columns)
        name, clock = columns[0], stamps.clock
        seconds = place_in_time(stamps, np.zeros(len(table), np.int64)).elapsed
    elif "slot" in table:
        name, seconds = "slot", table.integers("slot") * slots.SECONDS
        if "date" in table:
            seconds += read_stamps(table, "date").clock
    else:
        raise table.header_error(
            'there is no column "time" or "slot". The header is one of them, and then one column '
            'per bus or one column "total".'
        )
    if name == "slot" and "date" not in table and seconds.min() not in (0, slots.SECONDS):
        table.refuse(name, seconds == seconds.min(), "is the first, but slots are counted from 1")
    return _unbroken(table, name, seconds), clock


def _times_of_one_day(table: Table) -> Ints:
    times = [time_of_day(text.lower()) if ":" in text else None for text in table.texts("time")]
    unread = np.array([each is None for each in times])
    table.refuse("time", unread, "is not a time. Write it as 14:05, or as 2024-03-31 14:05")
    seconds = np.array([each[0] for each in times if each is not None])
    if seconds[-1] == 0 and seconds[-2:].max() > DAY - HOUR:  # the end of the day's last slot
        seconds[-1] = DAY
    return seconds


def _unbroken(table: Table, name: str, seconds: Ints) -> Ints:
    order = np.argsort(seconds, kind="stable")
    steps = np.diff(seconds[order])
    # A spreadsheet's times can be a second off.
    for at in np.flatnonzero(abs(steps - slots.SECONDS) > 2)[:1]:
        index, before = int(order[at + 1]), table.rows[order[at]]
        cause = (
            f"comes {steps[at] / 60:g} minutes after row {before}. Give a row every 5 minutes"
            if steps[at]
            else f"is already given in row {before}"
        )
        raise table.error(index, f"{name} {table.cell(name, index)} {cause}.")
    return order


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

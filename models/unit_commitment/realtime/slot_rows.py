"""Putting a table's rows in the order of their five-minute slots, however it names them."""

import numpy as np

from gridhedge.engine.arrays import Ints
from gridhedge.engine.tables import Column, Table
from gridhedge.engine.tables.dates import DAY, HOUR, looks_like_date, read_stamps, time_of_day
from gridhedge.engine.tables.time_columns import DATE, TIME, claim_time_columns
from gridhedge.engine.tables.timeline import place_in_time
from gridhedge.models.unit_commitment.realtime import slots

SLOT_COLUMNS = (TIME, DATE, Column("slot", aliases=("interval", "period"), optional=True))

_SECONDS_PER = {"day": DAY, "hour": HOUR}
_ROUNDING_SECONDS = 2  # a spreadsheet's times can be a second off


def rows_by_slot(table: Table) -> tuple[Ints, Ints | None]:
    """The row of each slot and, if the table has dates, its time in seconds."""
    columns = claim_time_columns(table)
    if "time" not in table and (counted := _counted_seconds(table)) is not None:
        name, seconds = counted
        if not columns:
            return _unbroken(table, name, seconds), None
        days = read_stamps(table, "date").clock // DAY * DAY
        order = _unbroken(table, name, days + seconds)
        return order, days[order[0]] + slots.SECONDS * np.arange(len(order))
    if not columns:
        raise table.header_error(
            'there is no column "time" or "slot". The header is one of them, and then one column '
            'per bus or one column "total".'
        )
    if columns == ("time",) and _time_alone(table.cell("time", 0)) is not None:
        return _unbroken(table, "time", _times_of_one_day(table)), None
    stamps = read_stamps(table, *columns)
    elapsed = place_in_time(stamps, np.zeros(len(table), np.int64)).elapsed
    order = _unbroken(table, columns[0], elapsed)
    return order, (stamps.clock[order] + 30) // 60 * 60


def _counted_seconds(table: Table) -> tuple[str, Ints] | None:
    """From slots counted through all days, a day or an hour, or from hours and minutes."""
    if "slot" not in table:
        if not (_claim(table, "hour") and _claim(table, "minute")):
            return None
        name, seconds = "minute", table.integers("minute") * 60
    else:
        numbers = table.integers("slot")
        first = (numbers == numbers.min()) & (numbers.min() not in (0, 1))
        table.refuse("slot", first, "is the first, but slots are counted from 1")
        name, seconds = "slot", numbers * slots.SECONDS
    for part in ("hour", "day"):
        starts_over = np.ptp(seconds) < _SECONDS_PER[part] and len(set(seconds)) < len(seconds)
        if starts_over and not (part == "day" and "date" in table) and _claim(table, part):
            seconds = seconds + table.integers(part) * _SECONDS_PER[part]
    return name, seconds


def _claim(table: Table, name: str) -> bool:
    if name not in table:
        for position in Column(name).find(table.header.headings):
            table.claim(position, Column(name))
    return name in table


def _time_alone(text: str) -> int | None:
    found = time_of_day(text.lower()) if ":" in text and not looks_like_date(text) else None
    return None if found is None else found[0]


def _times_of_one_day(table: Table) -> Ints:
    times = [_time_alone(text) for text in table.texts("time")]
    unread = np.array([each is None for each in times])
    table.refuse("time", unread, "is not a time of day such as 14:05, unlike the first row's")
    seconds = np.array(times)
    if seconds[-1] == 0 and seconds[-2:].max() > DAY - HOUR:  # the end of the day's last slot
        seconds[-1] = DAY
    return seconds


def _unbroken(table: Table, name: str, seconds: Ints) -> Ints:
    order = np.argsort(seconds, kind="stable")
    steps = np.diff(seconds[order])
    for at in np.flatnonzero(abs(steps - slots.SECONDS) > _ROUNDING_SECONDS)[:1]:
        index, before = int(order[at + 1]), table.rows[order[at]]
        cause = (
            f"comes {steps[at] / 60:g} minutes after row {before}. Give a row every 5 minutes"
            if steps[at]
            else f"is already given in row {before}"
        )
        raise table.error(index, f"{name} {table.cell(name, index)} {cause}.")
    return order

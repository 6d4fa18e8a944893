"""Columns of hours counted from 1."""

import numpy as np

from gridhedge.engine.arrays import Ints
from gridhedge.engine.limits import MAX_HOURS
from gridhedge.engine.tables.columns import Column
from gridhedge.engine.tables.table import Table

HOUR = Column("hour", units=("h",), aliases=("hours", "period"))


def read_hours(table: Table, count: int | None = None) -> Ints:
    """Each row's hour, counted from 0. `count` is the number of hours, where it is known."""
    hours = table.integers(HOUR.name)
    table.refuse(HOUR.name, hours < 1, "is not allowed: hours are counted from 1")
    if count is None:
        table.refuse(HOUR.name, hours > MAX_HOURS, f"is past the limit of {MAX_HOURS} hours")
    else:
        table.refuse(HOUR.name, hours > count, f"is past the case's last hour, {count}")
    return hours - 1


def check_no_repeated_hour(table: Table, slots: Ints) -> None:
    """`slots` numbers what each row gives: its hour, or its scenario and hour."""
    _, first, slot_of_row = np.unique(slots, return_index=True, return_inverse=True)
    earlier = first[slot_of_row]
    repeated = earlier != np.arange(len(slots))
    if repeated.any():
        row = table.rows[earlier[repeated.argmax()]]
        table.refuse(HOUR.name, repeated, f"is already given in row {row}")


def first_missing(slots: Ints, count: int) -> int | None:
    present = np.zeros(count, dtype=np.bool_)
    present[slots] = True
    return None if present.all() else int(present.argmin())


def rows_by_hour(table: Table, count: int | None = None) -> Ints:
    """The row for each hour, in a table that must give every hour once."""
    hours = read_hours(table, count)
    check_no_repeated_hour(table, hours)
    count = count or int(hours.max()) + 1
    if (missing := first_missing(hours, count)) is not None:
        raise table.file_error(f"hour {missing + 1} is missing. Give every hour from 1 to {count}.")
    return np.argsort(hours)

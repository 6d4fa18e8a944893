"""Columns, units and checks that the tables of a case share."""

from collections.abc import Collection

from gridhedge.engine.arrays import Floats
from gridhedge.engine.tables import Column, Table
from gridhedge.engine.tables.columns import keyword

MW = ("MW",)
MW_PER_HOUR = ("MW/h", "MW/hr", "MW/hour", "MW")
HOURS = ("h", "hr", "hrs", "hours")
MONEY = ("$", "USD", "€", "EUR", "£", "GBP")
MONEY_PER_HOUR = (*(f"{money}/{hour}" for money in MONEY for hour in ("h", "hr")), *MONEY)

NAME = Column("name", text=True)
BUS = Column("bus", text=True)

_SERVICE_HEADINGS = ("status", "inservice", "active", "enabled")
_OUT_OF_SERVICE = ("0", "0.0", "false", "no", "out", "open", "retired")


def non_negative(table: Table, name: str) -> Floats:
    values = table.numbers(name)
    table.refuse(name, values < 0, "must not be negative")
    return values


def check_all_in_service(table: Table) -> None:
    """Extra columns are ignored, but one that switches a row off would change the answer."""
    for position, heading in table.unclaimed().items():
        if keyword(heading) in _SERVICE_HEADINGS:
            for index, cell in enumerate(map(str.strip, table.raw(position))):
                if cell.casefold() in _OUT_OF_SERVICE:
                    raise table.error(
                        index,
                        f'{heading} is "{cell}", but every row counts as in service. '
                        "Remove the row, or the column.",
                    )


def check_names_can_head_columns(table: Table, taken: Collection[str]) -> None:
    """These names head columns in other tables, beside the `taken` headings."""
    for index, name in enumerate(table.texts("name")):
        if keyword(name) in taken:
            raise table.error(index, f'"{name}" is a heading in other tables. Choose another name.')

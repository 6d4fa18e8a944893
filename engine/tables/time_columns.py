"""Finding the columns that hold a table's dates and times."""

from gridhedge.engine.tables.columns import Column
from gridhedge.engine.tables.dates import looks_like_date
from gridhedge.engine.tables.escapes import unescape
from gridhedge.engine.tables.table import Table

TIME = Column("time", aliases=("timestamp", "datetime"), text=True, optional=True)
DATE = Column("date", text=True, optional=True)

_SAMPLED_ROWS = 20


def claim_time_columns(table: Table) -> tuple[str, ...]:
    """The column of times, then that of dates if they stand apart. Empty if there is none."""
    if "time" in table:
        apart = "date" in table and not looks_like_date(table.cell("time", 0))
        return ("time", "date") if apart else ("time",)
    if "date" in table:
        return ("date",)
    for position, heading in table.unclaimed().items():
        cells = map(unescape, table.raw(position)[:_SAMPLED_ROWS])
        if not looks_like_date(heading) and any(map(looks_like_date, cells)):
            table.claim(position, TIME)
            return ("time",)
    return ()

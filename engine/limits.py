"""The stated size limits. Input past one is refused before any long work starts."""

from gridhedge.engine.errors import InputError

MAX_FILE_BYTES = 500_000_000
MAX_TABLE_ROWS = 5_000_000
MAX_TABLE_COLUMNS = 10_000
MAX_TABLE_CELLS = 100_000_000
MAX_MAGNITUDE = 1e12
"""Of any number in a table. Solvers refuse or misread coefficients not far above it."""

MAX_HOURS = 168
MAX_BUSES = 5_000
MAX_LINES = 8_000
MAX_GENERATORS = 2_000
MAX_AGGREGATIONS = 100
MAX_DERS_PER_AGGREGATION = 30
MAX_COST_POINTS = 100

MAX_SCENARIOS = 100_000
MAX_SCENARIO_VALUES = 50_000_000
"""Scenarios × hours × DERs."""
MAX_RECORD_VALUES = 50_000_000
"""Times × DERs."""


def check_limit(place: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{place}: {count:,} {what} are more than the limit of {limit:,}.")

"""One way in which a commitment breaks the rules of its study."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Breach:
    """`hour` counts from 1. For a line, `scenario` and `mw` are those of the worst overload."""

    kind: str
    hour: int
    unit: str | None = None
    line: str | None = None
    scenario: str | None = None
    mw: float | None = None
    message: str

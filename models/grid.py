"""The transmission grid and its lossless DC flows."""

from dataclasses import dataclass

from gridhedge.engine.arrays import Floats


@dataclass(frozen=True)
class Line:
    name: str
    from_bus: str
    to_bus: str
    reactance: float
    limit: float


@dataclass(frozen=True)
class Grid:
    """Buses and lines. With no lines it is one copper plate.

    `shift_factors[l, b]` is the flow on line l, from its `from_bus`, per MW injected at bus b
    and withdrawn at the first bus.
    """

    buses: tuple[str, ...]
    lines: tuple[Line, ...]
    shift_factors: Floats

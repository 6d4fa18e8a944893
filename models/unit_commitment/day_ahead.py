"""Line loading and nodal prices under a commitment, from a sample of its kept scenarios."""

from functools import partial
from typing import Any

import numpy as np

from gridhedge.engine.arrays import Bools, Floats
from gridhedge.engine.ranks import Ranks
from gridhedge.engine.solver import SolverError
from gridhedge.engine.stop import Stop
from gridhedge.models.interface import Findings, OutputTable
from gridhedge.models.unit_commitment import table_names
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.verification.day_program import DayProgram

_MOST_SCENARIOS = 50
_MOST_WORK = 60_000  # scenarios × hours × (lines + assets), which takes about a second
_AT_LIMIT = 0.999
_DIGITS = 4


def describe_grid(
    case: Case, on: Bools, factors: Floats, weights: Floats, ranks: Ranks, stop: Stop
) -> Findings:
    """`factors` and `weights` are those of the kept scenarios."""
    size = case.hours * (len(case.grid.lines) + len(case.assets))
    chosen, weights = _sample(weights, min(max(_MOST_WORK // size, 1), _MOST_SCENARIOS))
    shares = np.array_split(factors[chosen], min(ranks.size, len(chosen)))
    parts = ranks.map(partial(_solve_share, case, on, stop), shares)
    flows, prices = map(np.concatenate, zip(*parts, strict=True))
    loading = abs(flows) / case.grid.limits
    found = {
        "scenarios": len(chosen),
        "kept": len(factors),
        "congested_lines": _congested(case, loading, weights),
    }
    tables = {table_names.NODAL_PRICES: _by_hour(case.grid.buses, np.tensordot(weights, prices, 1))}
    if case.grid.lines:
        names = tuple(line.name for line in case.grid.lines)
        tables[table_names.LINE_LOADING] = _by_hour(names, np.tensordot(weights, loading, 1))
    return Findings({"day_ahead": found}, tables)


def _sample(weights: Floats, count: int) -> tuple[np.ndarray, Floats]:
    """Scenarios at even steps of the cumulated weight, and the weights that they stand for."""
    weights = weights / weights.sum()
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    steps = (np.arange(count) + 0.5) / count
    chosen, times = np.unique(np.searchsorted(np.cumsum(weights), steps), return_counts=True)
    return chosen, times / count


def _solve_share(case: Case, on: Bools, stop: Stop, share: Floats) -> tuple[Floats, Floats]:
    program, flows, prices = DayProgram(case, on, "cost", stop), [], []
    for factors in share:
        stop.check()
        if (found := program.solve(factors)) is None:
            raise SolverError(
                "a kept scenario meets its limits only within the solver's tolerance."
            )
        flows.append(found.flows)
        prices.append(program.prices())
    return np.array(flows), np.array(prices)


def _congested(case: Case, loading: Floats, weights: Floats) -> list[dict[str, Any]]:
    """The lines that reach their limit, those that do so longest first."""
    at_limit = np.tensordot(weights, loading >= _AT_LIMIT, 1)
    found = [
        {
            "line": line.name,
            "from_bus": line.from_bus,
            "to_bus": line.to_bus,
            "limit_mw": line.limit,
            "mean_hours_at_limit": round(float(share.sum()), _DIGITS),
            "hours": (np.flatnonzero(share) + 1).tolist(),
        }
        for line, share in zip(case.grid.lines, at_limit.T, strict=True)
        if share.any()
    ]
    return sorted(found, key=lambda each: each["mean_hours_at_limit"], reverse=True)


def _by_hour(names: tuple[str, ...], values: Floats) -> OutputTable:
    size = int(np.log10(np.median(abs(values)) or 1))  # a currency may be of any size
    rows = np.round(values, _DIGITS + 1 - max(size, -6)).tolist()
    return ("hour", *names), [(hour, *row) for hour, row in enumerate(rows, start=1)]

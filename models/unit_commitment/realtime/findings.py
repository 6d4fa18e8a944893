"""Replay a plan on the ranks, and give the outcome as fields and tables of a result."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from itertools import product
from typing import Any

import numpy as np

from gridhedge.engine.arrays import Bools, Floats
from gridhedge.engine.ranks import Ranks
from gridhedge.engine.stop import Stop
from gridhedge.models.interface import Findings, OutputTable
from gridhedge.models.unit_commitment import table_names
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.plan_tables import MW_DIGITS
from gridhedge.models.unit_commitment.realtime import slots
from gridhedge.models.unit_commitment.realtime.conditions import Conditions
from gridhedge.models.unit_commitment.realtime.replay import Replay, Trace

_NOTICEABLE_MW = 1e-3
_SLOT_COLUMNS = (
    *("load_mw", "generation_mw", "der_mw", "shed_mw", "surplus_mw", "overload_mw"),
    *("generation_cost", "shedding_cost", "der_cost"),
)


def replay_plan(
    case: Case, on: Bools, factors: Floats, conditions: Conditions, ranks: Ranks, stop: Stop
) -> Findings:
    strategies, days = conditions.strategies, conditions.days
    replay = Replay(case, on, factors, conditions.prices, stop)
    done = ranks.map(replay, list(product(days, strategies)))
    traces = {name: _joined(done[at :: len(strategies)]) for at, name in enumerate(strategies)}
    switching = case.switching_cost(on)
    found = {
        "days": len(days),
        "hours": case.hours,
        "slots": len(conditions.clock),
        "load": "given" if conditions.files else "seeded",
        "shedding_price": conditions.prices.shedding,
        "flow_penalty": conditions.prices.flow_penalty,
        "strategies": {
            name: _totals(case, trace, switching, len(days)) for name, trace in traces.items()
        },
    }
    return Findings({"realtime": found}, _tables(case, conditions, traces), conditions.remarks)


def _joined(traces: Sequence[Trace]) -> Trace:
    return Trace(*(np.concatenate([getattr(t, f.name) for t in traces]) for f in fields(Trace)))


def _overloads(case: Case, trace: Trace) -> Floats:
    excess = abs(trace.flows) - case.grid.limits
    return np.where(excess > _NOTICEABLE_MW, excess, 0)


def _totals(case: Case, trace: Trace, switching: float, days: int) -> dict[str, Any]:
    """Costs and energies are means per day. Slots are counted over all days."""
    costs = np.array([trace.generation_cost, trace.shedding_cost, trace.der_cost])
    by_day = costs.reshape(3, days, -1).sum(axis=2) + np.array([[switching], [0], [0]])
    generation, shedding, ders = by_day.mean(axis=1).tolist()
    overloads = _overloads(case, trace)
    full = (abs(trace.flows) - case.grid.limits > -_NOTICEABLE_MW).sum(axis=0)

    def energy(mw: Floats) -> float:
        return round(float(mw.sum()) / slots.PER_HOUR / days, MW_DIGITS) + 0.0

    lines = [
        {"line": line.name, "limit_mw": line.limit, "slots": len(mw)}
        | {"mean_mw": mw.mean(), "max_mw": mw.max()}
        for line, column in zip(case.grid.lines, overloads.T, strict=True)
        if len(mw := column[column > 0])
    ]
    return {
        "generation_cost": generation,
        "shedding_cost": round(shedding, MW_DIGITS) + 0.0,
        "der_cost": ders,
        "total_cost": generation + shedding + ders,
        "daily_costs": by_day.sum(axis=0).tolist(),
        "shed_mwh": energy(trace.shed),
        "surplus_mwh": energy(trace.surplus),
        "overload_mwh": energy(overloads),
        "overloaded_slots": int(overloads.any(axis=1).sum()),
        "max_overload_mw": float(overloads.max(initial=0)),
        "overloaded_lines": sorted(lines, key=lambda each: each["slots"], reverse=True),
        "slots_at_limit": {
            case.grid.lines[at].name: int(full[at]) for at in np.argsort(-full) if full[at]
        },
    }


def _tables(case: Case, conditions: Conditions, traces: dict[str, Trace]) -> dict[str, OutputTable]:
    stamps = np.datetime_as_string(conditions.clock.astype("datetime64[s]"), unit="m")
    times = [stamp.replace("T", " ") for stamp in stamps.tolist()]
    load = np.concatenate([day.load for day in conditions.days])

    def timed(values: Floats, *first: str) -> Iterator[tuple[object, ...]]:
        for time, line in zip(times, np.round(values, MW_DIGITS), strict=True):
            yield (*first, time, *line.tolist())

    def by_strategy(names: Sequence[str], parts: list[Floats]) -> OutputTable:
        rows = (row for name, part in zip(traces, parts, strict=True) for row in timed(part, name))
        return ("strategy", "time", *names), rows

    each = list(traces.values())
    sources = [*(asset.name for asset in case.assets), *case.der_names]
    tables = {
        table_names.SLOTS: by_strategy(_SLOT_COLUMNS, [_slot_totals(case, load, t) for t in each]),
        table_names.OUTPUTS: by_strategy(sources, [np.c_[t.outputs, t.ders] for t in each]),
        table_names.BUS_LOAD: (("time", *case.grid.buses), timed(load)),
    }
    if lines := [line.name for line in case.grid.lines]:
        tables[table_names.FLOWS] = by_strategy(lines, [t.flows for t in each])
    if case.ders:
        tables[table_names.RECORDS] = ("time", *case.der_names), timed(each[0].ders)
    return tables


def _slot_totals(case: Case, load: Floats, trace: Trace) -> Floats:
    units = trace.outputs[:, : len(case.generators)]
    powers = (load, units, trace.ders, trace.shed, trace.surplus, _overloads(case, trace))
    costs = (trace.generation_cost, trace.shedding_cost, trace.der_cost)
    return np.column_stack([*(mw.sum(axis=1) for mw in powers), *costs])

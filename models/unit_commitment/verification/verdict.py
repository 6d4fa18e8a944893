"""What a commitment breaks and, if nothing, what it costs."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gridhedge.decomposition.risk import Risk
from gridhedge.engine.arrays import Bools, Floats, merge_equal
from gridhedge.engine.ranks import Ranks
from gridhedge.engine.solver import SolverError
from gridhedge.engine.stop import Stop
from gridhedge.models.network import NEGLIGIBLE_MW
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.verification.breach import Breach
from gridhedge.models.unit_commitment.verification.day_program import DayProgram, Dispatch, Goal
from gridhedge.models.unit_commitment.verification.unit_rules import unit_breaches
from gridhedge.scenarios.scenario_set import FACTORS, ScenarioSet

_SHORTFALLS = {
    "load": "In hour {hour} the units that are on fall {mw:,.6g} MW short of the load.",
    "surplus": "In hour {hour} the units that are on must give {mw:,.6g} MW more than the load.",
    "spinning_reserve": "In hour {hour} the spinning reserve is {mw:,.6g} MW short.",
    "total_reserve": "In hour {hour} the spinning and non-spinning reserve is {mw:,.6g} MW short.",
    "ramp_up": "To meet the load of hour {hour}, {unit} must pass its ramp_up by {mw:,.6g} MW.",
    "ramp_down": "To meet the load of hour {hour}, {unit} must pass its ramp_down by {mw:,.6g} MW.",
}


@dataclass(frozen=True)
class Pricing:
    """`outputs` is scenario × hour × asset."""

    cost: float
    dropped: Bools
    outputs: Floats


@dataclass(frozen=True)
class Verdict:
    """`failed` marks the scenarios in which no dispatch holds the line limits."""

    failed: Bools
    breaches: list[Breach] = field(default_factory=list)
    pricing: Pricing | None = None


def judge(
    case: Case,
    on: Bools,
    fixed: Floats | None,
    scenarios: ScenarioSet,
    risk: Risk,
    ranks: Ranks,
    stop: Stop,
) -> Verdict:
    """`on` and `fixed` are hour × unit."""
    factors, breaches = scenarios.arrays[FACTORS], unit_breaches(case, on, fixed)
    free, allowed = DayProgram(case, on, "free", stop).solve(factors[0]), None
    if free is None:
        allowed = _surely(DayProgram(case, on, "shortfall", stop).solve(factors[0])).shortfalls
        breaches += _shortfall_breaches(case, allowed)
        free = _surely(DayProgram(case, on, "free", stop, allowed).solve(factors[0]))
    sweep = _Sweep(case, on, allowed, ranks, stop)
    costs, outputs = sweep.over("cost", factors)
    failed = np.isinf(costs)
    if not risk.allows(float(risk.weights @ failed)):
        names = [scenarios.names[s] for s in np.flatnonzero(failed)]
        breaches += _line_breaches(case, sweep.over("overload", factors[failed])[1], names)
    if breaches:
        return Verdict(failed, sorted(breaches, key=lambda each: each.hour))
    cost, dropped, _ = risk.least_cost(costs, free.cost, stop)
    outputs[dropped] = free.outputs
    return Verdict(failed, pricing=Pricing(case.switching_cost(on) + cost, dropped, outputs))


@dataclass(frozen=True)
class _Sweep:
    case: Case
    on: Bools
    allowed: dict[str, Floats] | None
    ranks: Ranks
    stop: Stop

    def over(self, goal: Goal, factors: Floats) -> tuple[Floats, Floats]:
        """Each scenario's cost, and its outputs or else its overloads."""
        distinct, back = merge_equal(factors.reshape(len(factors), factors[0].size))
        distinct = distinct.reshape(len(distinct), *factors.shape[1:])
        shares = np.array_split(distinct, min(self.ranks.size, len(distinct)))
        task = partial(_solve_share, self.case, self.on, self.allowed, goal, self.stop)
        costs, details = map(np.concatenate, zip(*self.ranks.map(task, shares), strict=True))
        return costs[back], details[back]


def _solve_share(
    case: Case, on: Bools, allowed: dict[str, Floats] | None, goal: Goal, stop: Stop, share: Floats
) -> tuple[Floats, Floats]:
    program = DayProgram(case, on, goal, stop, allowed)
    limits = case.grid.limits
    width = len(limits) if goal == "overload" else len(case.assets)
    costs, details = np.full(len(share), np.inf), np.zeros((len(share), case.hours, width))
    for at, factors in enumerate(share):
        stop.check()
        found = program.solve(factors)
        if goal == "overload":
            details[at] = abs(_surely(found).flows) - limits
        elif found is not None:
            costs[at], details[at] = found.cost, found.outputs
    return costs, details


def _surely(dispatch: Dispatch | None) -> Dispatch:
    if dispatch is None:
        raise SolverError("HiGHS found no dispatch, though every limit was allowed to give way.")
    return dispatch


def _shortfall_breaches(case: Case, shortfalls: dict[str, Floats]) -> list[Breach]:
    found = []
    for kind, amounts in shortfalls.items():
        for hour, at in np.argwhere(amounts > NEGLIGIBLE_MW).tolist():
            unit, mw = case.assets[at].name if "ramp" in kind else None, float(amounts[hour, at])
            message = _SHORTFALLS[kind].format(hour=hour + 1, unit=unit, mw=mw)
            found.append(Breach(kind=kind, hour=hour + 1, unit=unit, mw=mw, message=message))
    return found


def _line_breaches(case: Case, overloads: Floats, names: list[str]) -> list[Breach]:
    """`overloads` is failed scenario × hour × line. Each of them has one, however small."""
    over = overloads >= np.minimum(NEGLIGIBLE_MW, overloads.max(axis=(1, 2), keepdims=True))
    found = []
    for hour, at in np.argwhere(over.any(axis=0)).tolist():
        line, count = case.grid.lines[at].name, int(over[:, hour, at].sum())
        worst, mw = names[overloads[:, hour, at].argmax()], float(overloads[:, hour, at].max())
        others = f", the worst of {count:,} scenarios" * (count > 1)
        message = f"{line} is {mw:,.6g} MW over its limit in hour {hour + 1} of {worst}{others}."
        found.append(
            Breach(kind="line", hour=hour + 1, line=line, scenario=worst, mw=mw, message=message)
        )
    return found

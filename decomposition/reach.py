"""How far each chance row can be broken, by any plan in any scenario."""

from dataclasses import dataclass, replace

import numpy as np

from gridhedge.decomposition.problem import LINKING_ROW, Problem
from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.program import UncertainProgram
from gridhedge.engine.solver import LinearSolver
from gridhedge.engine.stop import Stop

_SAFETY = 1e-6


@dataclass(frozen=True)
class Reach:
    """Per row, the most by which its activity can fall short of or exceed its bounds."""

    below: Floats
    above: Floats


def without_idle_rows(problem: Problem, stop: Stop) -> tuple[Problem, Reach, Ints]:
    """Leave out the chance rows, and the sides of them, that no recourse can break.

    Also returns the reach of the rows that remain, and which of the problem's rows they are.
    """
    reach, program = find_reach(problem, stop), problem.program
    base = replace(
        program.base,
        row_lower=np.where(problem.chance & (reach.below == 0), -np.inf, program.base.row_lower),
        row_upper=np.where(problem.chance & (reach.above == 0), np.inf, program.base.row_upper),
    )
    rows = np.flatnonzero(~problem.chance | (reach.below > 0) | (reach.above > 0))
    program = replace(program, base=base).select(rows, np.arange(program.shape[1]))
    smaller = replace(problem, program=program, chance=problem.chance[rows])
    return smaller, Reach(reach.below[rows], reach.above[rows]), rows


def find_reach(problem: Problem, stop: Stop) -> Reach:
    reach = Reach(np.zeros(len(problem.chance)), np.zeros(len(problem.chance)))
    solver = LinearSolver("the reach of a chance row")
    pattern = problem.program.pattern()
    for block in (*range(problem.block_count), LINKING_ROW):
        rows = problem.rows_of(block)
        if problem.chance[rows].any():
            columns = np.unique(pattern[rows].indices).astype(np.int64)
            columns = np.union1d(columns, problem.recourse_columns[:1])  # the solver needs one
            program = problem.program.select(rows, columns)
            chance = np.flatnonzero(problem.chance[rows])
            below, above = _block_reach(program, chance, problem.data, solver, stop)
            reach.below[rows[chance]], reach.above[rows[chance]] = below, above
    return reach


def _block_reach(
    program: UncertainProgram, chance: Ints, data: Floats, solver: LinearSolver, stop: Stop
) -> tuple[Floats, Floats]:
    """Push each row to its extremes, subject to the block's other rows with any fractional plan."""
    base, columns = program.base, np.arange(program.shape[1])
    least_shift, most_shift = _range_over(program.shift, data)
    least_entry, most_entry = _range_over(program.entry_change, data)
    firm = np.setdiff1d(np.arange(program.shape[0]), np.r_[chance, program.entry_rows])
    relaxed = replace(
        base,
        integer=np.zeros(len(columns), bool),
        row_lower=base.row_lower - most_shift,
        row_upper=base.row_upper - least_shift,
    )
    solver.load(relaxed.select(firm, columns))
    least = (base.matrix + program.place(least_entry))[chance].toarray()
    most = (base.matrix + program.place(most_entry))[chance].toarray()
    # A negative value is largest with the least coefficient.
    spare = (most - least) @ np.maximum(-_finite(base.lower), 0)

    def beyond(coefficients: Floats, limit: float) -> float:
        stop.check()
        ends = _finite(np.where(coefficients > 0, base.upper, base.lower))
        if coefficients @ ends <= limit:
            return 0.0
        if not np.isfinite(
            np.where(coefficients > 0, base.upper, base.lower)[coefficients != 0]
        ).all():
            raise ValueError("every column of a chance row needs finite bounds")
        solver.set_costs(columns, -coefficients)
        excess = -solver.objective() - limit if solver.solve() else coefficients @ ends - limit
        return float(excess + _SAFETY) if excess > 0 else 0.0

    below = [
        beyond(-least[i], least_shift[row] - base.row_lower[row] - spare[i])
        for i, row in enumerate(chance)
    ]
    above = [
        beyond(most[i], base.row_upper[row] - most_shift[row] - spare[i])
        for i, row in enumerate(chance)
    ]
    return np.array(below), np.array(above)


def _finite(bounds: Floats) -> Floats:
    return np.clip(bounds, -1e30, 1e30)


def _range_over(change, data: Floats) -> tuple[Floats, Floats]:
    least, most = np.zeros(change.shape[0]), np.zeros(change.shape[0])
    rows, used = np.flatnonzero(np.diff(change.indptr)), np.unique(change.indices)
    if len(rows):
        values = change[rows][:, used] @ data[:, used].T
        least[rows], most[rows] = values.min(axis=1), values.max(axis=1)
    return least, most

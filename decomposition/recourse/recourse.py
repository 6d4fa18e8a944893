"""All of a problem's subproblems, as each rank holds them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridhedge.decomposition.problem import LINKING_ROW, Problem
from gridhedge.decomposition.recourse.fixed_plan import TOLERANCE
from gridhedge.decomposition.recourse.subproblem import Subproblem, Tangents
from gridhedge.engine.arrays import Bools, Floats, Ints
from gridhedge.engine.program import UncertainProgram
from gridhedge.engine.stop import Stop


class Recourse:
    """Subproblems are built when first used, so this is cheap to send to a rank."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._built: dict[tuple[int | None, bool], Subproblem] = {}

    def subproblem(self, block: int | None, keep: bool) -> Subproblem:
        if (block, keep) not in self._built:
            self._built[block, keep] = Subproblem(self.problem, block, keep)
        return self._built[block, keep]

    @cached_property
    def same_when_dropped(self) -> bool:
        """Whether scenarios differ in nothing but the chance rows."""
        return not self.subproblem(None, keep=False).merged.any()

    def solve(self, plan: Floats, scenarios: Ints, keep: bool, stop: Stop) -> Tangents:
        """Solve whole scenarios; `solutions` holds the problem's observed quantities.

        Blocks are solved apart first. Where their solutions meet the linking rows they are
        optimal, so only the other scenarios need the large LP.
        """
        found = self._solve_apart(plan, scenarios, keep, stop)
        again = np.flatnonzero(~found.infeasible & self._breaks_links(found, scenarios, keep))
        if len(again):
            whole = self.subproblem(None, keep)
            joined = whole.solve(plan, scenarios[again], stop, solutions=True)
            found.costs[again], found.slopes[again] = joined.costs, joined.slopes
            found.solutions[np.ix_(again, whole.recourse)] = joined.solutions
        return replace(found, solutions=found.solutions @ self.problem.observed.T)

    def _solve_apart(self, plan: Floats, scenarios: Ints, keep: bool, stop: Stop) -> Tangents:
        problem, count = self.problem, len(scenarios)
        costs, slopes = np.zeros(count), np.zeros((count, len(plan)))
        repairs, ease = np.zeros_like(slopes), np.full(count, np.inf)
        solutions = np.zeros((count, len(problem.stage)))
        solutions[:, problem.plan_columns] = plan
        for block in range(problem.block_count):
            subproblem = self.subproblem(block, keep)
            positions = subproblem.plan_positions
            part = subproblem.solve(plan[positions], scenarios, stop, solutions=True)
            costs += part.costs
            slopes[:, positions] += part.slopes
            solutions[:, subproblem.recourse] = part.solutions
            # Of the blocks that fail, the one that is hardest to repair gives the best cut.
            harder = np.flatnonzero(part.infeasible & (part.slopes.sum(axis=1) < ease))
            ease[harder], repairs[harder] = part.slopes[harder].sum(axis=1), 0
            repairs[np.ix_(harder, positions)] = part.slopes[harder]
        return Tangents(costs, np.where(np.isinf(costs)[:, None], repairs, slopes), solutions)

    def _breaks_links(self, found: Tangents, scenarios: Ints, keep: bool) -> Bools:
        links, chance = self._links
        data, values = self.problem.data[scenarios].T, found.solutions.T
        activity = links.base.matrix @ values + links.shift @ data
        uncertain = (links.entry_change @ data) * values[links.entry_columns]
        np.add.at(activity, links.entry_rows, uncertain)
        excess = np.maximum(links.base.row_lower - activity.T, activity.T - links.base.row_upper)
        return (excess[:, keep | ~chance] > TOLERANCE).any(axis=1)

    @cached_property
    def _links(self) -> tuple[UncertainProgram, Bools]:
        problem = self.problem
        rows = problem.rows_of(LINKING_ROW)
        return problem.program.select(rows, np.arange(len(problem.stage))), problem.chance[rows]

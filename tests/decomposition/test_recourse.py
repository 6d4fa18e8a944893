"""Subproblems against LPs solved one by one from cold."""

import numpy as np
import pytest

from gridhedge.decomposition.reach import find_reach
from gridhedge.decomposition.recourse import fixed_plan
from gridhedge.decomposition.recourse.recourse import Recourse
from gridhedge.engine.solver import LinearSolver
from gridhedge.engine.stop import Stop
from gridhedge.models.unit_commitment.instance import UnitCommitment
from tests.decomposition.random_programs import all_plans, random_problem, recourse_cost
from tests.random_grids import random_case, random_scenarios


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("keep", [True, False])
def test_costs_solutions_and_slopes(dense, keep, monkeypatch):
    if not dense:
        monkeypatch.setattr(fixed_plan, "_DENSE_UP_TO", 0)
    problem = random_problem(5, 0.1, count=60, periods=3)
    plan, everyone = np.ones(len(problem.plan_columns)), np.arange(60)
    plan[3] = 0
    found = Recourse(problem).solve(plan, everyone, keep, Stop())
    expected = [recourse_cost(problem, plan, s, keep) for s in everyone]
    assert found.costs == pytest.approx(expected)
    assert found.infeasible.any() or not keep

    for s in np.flatnonzero(~found.infeasible):
        own, rows = problem.program.at(problem.data[s]), keep | ~problem.chance
        activity = own.matrix @ found.solutions[s]
        assert (activity >= own.row_lower - 1e-6)[rows].all()
        assert (activity <= own.row_upper + 1e-6)[rows].all()

    for other in list(all_plans(problem))[::-23]:
        reached = found.slopes @ abs(other - plan)
        costs = np.array([recourse_cost(problem, other, s, keep) for s in everyone])
        assert (found.costs + reached <= costs + 1e-6)[~found.infeasible].all()
        assert (reached >= 1 - 1e-9)[found.infeasible & np.isfinite(costs)].all()


def test_scenarios_share_bases_and_get_the_same_costs(monkeypatch):
    case = random_case(3, hours=1, tightness=0.8)
    problem = UnitCommitment(case, random_scenarios(3, case, 2000), 0.05, "dispatch").problem
    plan = np.zeros(len(problem.plan_columns))
    plan[: len(case.generators)] = 1
    solves, solve = [], LinearSolver.solve
    monkeypatch.setattr(LinearSolver, "solve", lambda self: solves.append(1) or solve(self))

    def costs():
        subproblem = Recourse(problem).subproblem((0,), keep=True)
        return subproblem.solve(plan[subproblem.plan_positions], np.arange(2000), Stop()).costs

    shared = costs()
    assert len(solves) < 400
    assert len(np.unique(shared.round(4))) > 200
    monkeypatch.setattr(fixed_plan, "_DENSE_UP_TO", 0)
    assert shared == pytest.approx(costs(), rel=1e-9)
    assert len(solves) > 2000


def test_no_dropped_recourse_breaks_a_row_beyond_its_reach():
    problem = random_problem(2, 0.2, count=20)
    reach, recourse, broken = find_reach(problem, Stop()), Recourse(problem), 0
    for plan in all_plans(problem):
        found = recourse.solve(plan, np.arange(20), False, Stop())
        for s in np.flatnonzero(~found.infeasible):
            own = problem.program.at(problem.data[s])
            activity = own.matrix @ found.solutions[s]
            assert (own.row_lower - activity <= reach.below + 1e-6).all()
            assert (activity - own.row_upper <= reach.above + 1e-6).all()
            broken += (activity > own.row_upper + 1e-3).any()
    assert broken

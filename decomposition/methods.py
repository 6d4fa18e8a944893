"""Solve a problem by a named method."""

from collections.abc import Callable
from dataclasses import replace

from gridhedge.decomposition.benders.loop import solve_benders
from gridhedge.decomposition.benders.plain import solve_plain_benders
from gridhedge.decomposition.driver import Driver, FalseBound
from gridhedge.decomposition.extensive import solve_extensive
from gridhedge.decomposition.least_risk import LeastRisk, find_least_risk
from gridhedge.decomposition.pricing import price
from gridhedge.decomposition.problem import Problem
from gridhedge.decomposition.reach import Reach, without_idle_rows
from gridhedge.decomposition.recourse.recourse import Recourse
from gridhedge.decomposition.scaling import cost_unit, in_unit
from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.ranks import Ranks, Replicas
from gridhedge.engine.solver import SolverError
from gridhedge.engine.stop import Stop, Stopped

METHODS: dict[str, Callable[[Replicas[Recourse], Reach, Driver], None]] = {
    "benders": solve_benders,
    "plain-benders": solve_plain_benders,
    "extensive": solve_extensive,
}

_LEAST_SECONDS_TO_DIAGNOSE = 30


def solve(
    problem: Problem, method: str, ranks: Ranks, driver: Driver, diagnose: bool = True
) -> LeastRisk | None:
    """The bounds and the best plan are left in `driver`. Returns why there is none."""
    try:
        unit = cost_unit(problem, driver.stop)
        smaller, reach, rows = without_idle_rows(in_unit(problem, unit), driver.stop)
        with driver.counting_in(unit), ranks.replicate(Recourse(smaller)) as team:
            if problem.start is not None:
                _offer_start(team, problem.start, unit, driver)
            METHODS[method](team, reach, driver)
            if diagnose and driver.status == "infeasible":
                return _diagnose(team, reach, rows, driver)
    except Stopped as stopped:
        driver.stopped_by = str(stopped)
        driver.report()
    except FalseBound:
        driver.withdraw_bound()
        driver.show("A plan contradicts the solver's bound, so no bound is given.")
    except SolverError as error:
        if driver.best is None:
            raise
        driver.show(str(error))
    return None


def _offer_start(team: Replicas[Recourse], plan: Floats, unit: float, driver: Driver) -> None:
    answer = price(team, plan, driver.stop).answer
    driver.offer(answer)
    if answer is None:
        driver.warnings.append("The starting plan is not feasible. `gridhedge verify` says why.")
    else:
        driver.show(f"The starting plan costs {answer.cost * unit:,.2f}.")


def _diagnose(team: Replicas[Recourse], reach: Reach, rows: Ints, driver: Driver) -> LeastRisk:
    """`rows` are the caller's numbers for the rows of the team's problem."""
    stop = driver.stop.within(max(driver.seconds, _LEAST_SECONDS_TO_DIAGNOSE))
    driver.show(f"Infeasible. Seeking the least epsilon, for up to {stop.seconds_left:.0f} s.")
    least = find_least_risk(team, reach, stop)
    if least.plan is not None and team.local.problem.risk.allows(least.upper):
        driver.offer(price(team, least.plan, Stop.never()).answer)
    breaches = tuple(replace(each, row=int(rows[each.row])) for each in least.breaches)
    return replace(least, breaches=breaches)

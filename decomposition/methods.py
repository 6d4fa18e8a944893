"""Solve a problem by a named method."""

from collections.abc import Callable
from dataclasses import replace

from gridhedge.decomposition.benders.loop import solve_benders
from gridhedge.decomposition.benders.plain import solve_plain_benders
from gridhedge.decomposition.driver import Driver, FalseBound
from gridhedge.decomposition.extensive import solve_extensive
from gridhedge.decomposition.least_risk import LeastRisk, find_least_risk
from gridhedge.decomposition.problem import Problem
from gridhedge.decomposition.reach import Reach, without_idle_rows
from gridhedge.decomposition.recourse.recourse import Recourse
from gridhedge.engine.ranks import Ranks, Replicas
from gridhedge.engine.stop import Stopped

METHODS: dict[str, Callable[[Replicas[Recourse], Reach, Driver], None]] = {
    "benders": solve_benders,
    "plain-benders": solve_plain_benders,
    "extensive": solve_extensive,
}

_LEAST_SECONDS_TO_DIAGNOSE = 30


def solve(problem: Problem, method: str, ranks: Ranks, driver: Driver) -> LeastRisk | None:
    """The bounds and the best plan are left in `driver`. An infeasible problem is diagnosed."""
    try:
        smaller, reach, rows = without_idle_rows(problem, driver.stop)
        with ranks.replicate(Recourse(smaller)) as team:
            METHODS[method](team, reach, driver)
            if driver.status != "infeasible":
                return None
            stop = driver.stop.within(max(driver.seconds, _LEAST_SECONDS_TO_DIAGNOSE))
            least = find_least_risk(team, reach, stop)
    except Stopped as stopped:
        driver.stopped_by = str(stopped)
        driver.report()
        return None
    except FalseBound:
        driver.show("The solver's bound exceeds the cost of a plan, so no bound is given.")
        return None
    breaches = tuple(replace(each, row=int(rows[each.row])) for each in least.breaches)
    return replace(least, breaches=breaches)

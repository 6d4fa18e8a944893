"""One solve of a mixed-integer program."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridhedge.engine.arrays import Floats
from gridhedge.engine.program import Program
from gridhedge.engine.solver import highs as api
from gridhedge.engine.solver.highs import Status
from gridhedge.engine.stop import Stop

_LEAN_OPTIONS = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
_START_NODES = 100
_CUT_SHORT = (Status.kTimeLimit, Status.kInterrupt, Status.kSolutionLimit)


@dataclass(frozen=True)
class MipSettings:
    """`start` gives the first columns of a solution.

    `lean` suits a program that is solved many times over: no restarts, sub-MIPs or strong
    branching. `confirm_infeasible` may be off where that verdict proves nothing.
    """

    gap: float = 0.0
    absolute_gap: float = 1e-6
    node_limit: int | None = None
    lean: bool = False
    presolve: bool = True
    confirm_infeasible: bool = True
    start: Floats | None = None


@dataclass(frozen=True)
class MipResult:
    """`bound` is proven, also when the solve was cut short; infinity proves infeasibility."""

    finished: bool
    bound: float
    objective: float
    solutions: list[Floats]
    """Every improving solution, best first."""


Watcher = Callable[[float, float], bool]
"""Is told the bound and the best objective during a solve; returns True to end it."""


def solve_mip(
    program: Program, name: str, settings: MipSettings, stop: Stop, watch: Watcher | None = None
) -> MipResult:
    settings = replace(settings, start=_with_all_integers(settings, program, name, stop))
    result = _solve(program, name, settings, stop, watch, settings.presolve)
    if result.bound == math.inf and settings.presolve and settings.confirm_infeasible:
        # Presolve has been known to call a feasible program infeasible.
        return _solve(program, name, settings, stop, watch, presolve=False)
    return result


def _with_all_integers(
    settings: MipSettings, program: Program, name: str, stop: Stop
) -> Floats | None:
    """HiGHS would complete the start in a side solve, and show its bounds as the program's own."""
    start = settings.start
    if start is None or not program.integer[len(start) :].any():
        return start
    rest = replace(settings, start=None, node_limit=_START_NODES)
    found = _solve(program.narrowed(start, start), name, rest, stop, None, settings.presolve)
    return found.solutions[0] if found.solutions else None


def _solve(
    program: Program,
    name: str,
    settings: MipSettings,
    stop: Stop,
    watch: Watcher | None,
    presolve: bool,
) -> MipResult:
    if stop.requested:
        return MipResult(False, -math.inf, math.inf, [])
    highs = _prepare(program, settings, stop, presolve)
    found: list[tuple[float, Floats]] = []

    def keep(event: Any) -> None:
        out = event.data_out
        found.append((out.objective_function_value, np.array(out.mip_solution)))

    def poll(event: Any) -> None:
        out = event.data_out
        if stop.requested or (watch and watch(out.mip_dual_bound, out.mip_primal_bound)):
            event.interrupt()

    highs.cbMipImprovingSolution.subscribe(keep)
    highs.cbMipInterrupt.subscribe(poll)
    status = api.run(highs)
    if status == Status.kInfeasible:
        return MipResult(True, math.inf, math.inf, [])
    if status != Status.kOptimal and status not in _CUT_SHORT:
        if presolve:
            return _solve(program, name, settings, stop, watch, presolve=False)
        raise api.failure(highs, name)

    info = highs.getInfo()
    if info.primal_solution_status == api.highspy.kSolutionStatusFeasible:
        found.append((info.objective_function_value, np.array(highs.getSolution().col_value)))
    found.sort(key=lambda each: each[0])
    finished = bool(status == Status.kOptimal)
    bound = info.mip_dual_bound
    if not program.integer.any():
        bound = info.objective_function_value if finished else -math.inf
    return MipResult(finished, bound, found[0][0] if found else math.inf, [v for _, v in found])


def _prepare(program: Program, settings: MipSettings, stop: Stop, presolve: bool) -> Any:
    highs = api.new_instance(
        mip_rel_gap=settings.gap,
        mip_abs_gap=settings.absolute_gap,
        time_limit=stop.seconds_left,
        presolve="choose" if presolve else "off",
        **(_LEAN_OPTIONS if settings.lean else {}),
    )
    if settings.node_limit is not None:
        api.set_options(highs, mip_max_nodes=settings.node_limit)
    api.load(highs, program)
    if settings.start is not None:
        count = len(settings.start)
        api.checked(highs.setSolution(count, np.arange(count), settings.start), "a start")
    return highs

"""The summary that a run prints, from its result alone."""

from pathlib import Path

from gridhedge.models.catalogue import summary_lines
from gridhedge.studies.result import Result

_MEANINGS = {
    "optimal": "proven within the gap asked",
    "feasible": "finished, but the gap asked is not proven",
    "time_limit": "stopped before the gap asked was proven",
    "interrupted": "stopped before the gap asked was proven",
    "infeasible": "proven to have no plan",
}


def summary(result: Result, out: Path) -> str:
    data = result.data
    lines = [f"status       {result.status}: {_MEANINGS[result.status]}"]
    if result.status != "infeasible":
        cost, bound = result.objective, result.lower_bound
        lines.append(f"objective    {'no plan found' if cost is None else f'{cost:,.2f}'}")
        lines.append(f"lower bound  {'none proven' if bound is None else f'{bound:,.2f}'}")
    if result.gap is not None:
        asked = data["provenance"]["study"]["solve"]["gap"]
        lines.append(f"gap          {result.gap:.3%} (asked {100 * asked:g}%)")
    ranks = f"{data['ranks']} rank{'s' * (data['ranks'] > 1)}"
    lines.append(
        f"time         {result.seconds:.1f} s on {ranks}; iterations: {data['iterations']}"
    )
    lines += summary_lines(data)
    return "\n".join([*lines, f"results      {out}"])

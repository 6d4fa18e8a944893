"""Sections on the plan itself: what is wrong with it, its hours, and its dispatch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridhedge.engine.report.blocks import Block, Section, Table, Text
from gridhedge.engine.report.charts import on_off_chart, stack_chart
from gridhedge.engine.report.files import ResultFiles
from gridhedge.engine.wording import amount, counted
from gridhedge.models.unit_commitment import table_names
from gridhedge.models.unit_commitment.summary import (
    breaches_in_order,
    lines_beyond_epsilon,
    why_infeasible,
)

MOST_UNITS_DRAWN = 50
_MOST_LAYERS = 12
_PAID = {
    "dispatch": "Their dispatch is still paid for.",
    "zero": "They cost nothing, so the objective is below the expected cost.",
}


def faults(result: Mapping[str, Any]) -> list[Section]:
    if "infeasibility" in result:
        lines = why_infeasible(result)
        return [Section("Why there is no plan", [Text("\n".join(lines), "lines")])]
    if not result.get("breaches"):
        return []
    rows = [["kind", "hour", "unit or line", "breach"]] + [
        [each["kind"], str(each["hour"]), each["unit"] or each["line"] or "", each["message"]]
        for each in breaches_in_order(result)
    ]
    blocks: list[Block] = [Text(line) for line in lines_beyond_epsilon(result)]
    return [Section("Breaches", [*blocks, Table(rows, text_columns=4)])]


def commitment(result: Mapping[str, Any]) -> list[Section]:
    if not (units := result["commitment"]):
        return []
    caption, shown = "A unit is on in its dark hours.", units
    if len(units) > MOST_UNITS_DRAWN:
        by_switches = sorted(units, key=lambda name: -np.abs(np.diff(units[name])).sum())
        chosen = set(by_switches[:MOST_UNITS_DRAWN])
        shown = {name: hours for name, hours in units.items() if name in chosen}
        caption += f" Of {len(units):,} units, these switch most; commitment.csv has all."
    blocks: list[Block] = [on_off_chart(shown, "unit", caption)]
    if result["costs"]:
        blocks.append(Text(_costs_and_drops(result)))
    return [Section("Commitment", blocks)]


def _costs_and_drops(result: Mapping[str, Any]) -> str:
    costs, risk = result["costs"], result["provenance"]["study"]["risk"]
    scenarios = counted(result["sizes"]["scenarios"], "scenario")
    text = (
        f"Starts and stops cost ${amount(costs['switching'])}, and the dispatch "
        f"${amount(costs['dispatch'])}."
    )
    if not result["dropped"]:
        return f"{text} The line limits hold in every scenario."
    return (
        f"{text} Line limits are dropped in {len(result['dropped']):,} of {scenarios}, of weight "
        f"{result['dropped_weight']:.2%}; ε allows {risk['epsilon']:.2%}. {_PAID[risk['dropped']]}"
    )


def dispatch(files: ResultFiles) -> list[Section]:
    if (table := files.table(table_names.DISPATCH)) is None:
        return []
    hours, names, mean = table.numbers(0).astype(int), table.texts(1), table.numbers(2)
    outputs = {name: np.zeros(hours.max()) for name in names}
    for hour, name, mw in zip(hours, names, mean, strict=True):
        outputs[name][hour - 1] = mw
    layers = sorted(outputs.items(), key=lambda layer: -layer[1].sum())
    layers = [layer for layer in layers if layer[1].any()] or layers[:1]
    small = layers[_MOST_LAYERS - 1 :] if len(layers) > _MOST_LAYERS else []
    # The steadiest go to the bottom, so that the others' movement shows.
    layers = layers[: len(layers) - len(small)]
    layers.sort(key=lambda layer: layer[1].std() / (layer[1].mean() or 1))
    if small:
        layers.append((f"{len(small):,} others", np.sum([mw for _, mw in small], axis=0)))
    caption = "Mean output over the scenarios. The top of the stack is the load."
    return [Section("Dispatch", [stack_chart(layers, "output, MW", caption)])]

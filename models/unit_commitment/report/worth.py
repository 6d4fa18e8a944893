"""Sections on what the plan is worth: validation and the replay."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gridhedge.engine.report import drawing
from gridhedge.engine.report.blocks import Block, Chart, Section, Table, Text
from gridhedge.engine.report.files import ResultFiles, StoredTable
from gridhedge.engine.wording import amount, counted
from gridhedge.models.unit_commitment import figures_in_words, table_names
from gridhedge.models.unit_commitment.realtime import slots

Fields = Mapping[str, Any]

STRATEGIES_IN_WORDS = (
    "Under SD1 an aggregation runs its cheapest DERs; under SD2 it also avoids adding flow to "
    "lines; under SD3 it follows the factors that the operator assumed."
)


def headline_facts(result: Fields) -> list[tuple[str, str, str]]:
    facts = []
    if result.get("breaches"):
        facts.append(("Breaches", f"{len(result['breaches']):,}", "listed below"))
    if found := result.get("validation"):
        rate, epsilon = found["violation_rate"], result["provenance"]["study"]["risk"]["epsilon"]
        note = f"{rate['lower']:.2%} to {rate['upper']:.2%} on fresh scenarios"
        note += f"; ε is {100 * epsilon:g}%"
        facts.append(("Violation rate", f"{rate['estimate']:.2%}", note))
    if found := result.get("realtime"):
        name, worst = max(found["strategies"].items(), key=lambda each: each[1]["total_cost"])
        note = f"under {name}{', the dearest' * (len(found['strategies']) > 1)}"
        note += f"; {amount(worst['shed_mwh'])} MWh shed"
        span = "day" if found["hours"] == 24 else counted(found["hours"], "hour")
        facts.append((f"Replayed {span}", f"${amount(worst['total_cost'])}", note))
    return facts


def validation(result: Fields) -> list[Section]:
    if result["objective"] is None:
        return []
    if not (found := result.get("validation")):
        note = (
            "This plan has not been tried on fresh scenarios, so its violation rate beyond its own "
            "scenarios is not known."
        )
        if "validation" not in result.get("unfinished", {}):
            note += " Validation needs records or a file, and a validation.count above 0."
        return [Section("Validation", [Text(note)])]
    caption = (
        f"{counted(found['scenarios'], 'scenario')}: {figures_in_words.ORIGINS[found['source']]}. "
        f"Intervals are at {100 * found['confidence']:g}%. A scenario is a violation if no "
        "dispatch holds every line limit in every hour. The cost leaves overload unpriced."
    )
    rates = {"this plan": found["violation_rate"]}
    if "violation_rate" in (found["mean_plan"] or {}):
        rates["mean plan"] = found["mean_plan"]["violation_rate"]
    blocks: list[Block] = [
        violation_chart(rates, result["provenance"]["study"]["risk"]["epsilon"]),
        Table(figures_in_words.validation(found), caption),
        Text(
            f"The mean plan is made for the mean factors alone. "
            f"Saving: {figures_in_words.saving(found)}."
        ),
    ]
    return [Section("Validation", blocks)]


def violation_chart(rates: Mapping[str, Fields], epsilon: float) -> Chart:
    ends = ("lower", "estimate", "upper")
    lower, estimate, upper = 100 * np.array([[r[key] for r in rates.values()] for key in ends])

    def draw(figure: Figure) -> None:
        axes, reach = figure.subplots(), np.maximum([estimate - lower, upper - estimate], 0)
        dots = axes.errorbar(
            estimate, range(len(rates)), xerr=reach, fmt="o", capsize=4, color=drawing.DARK
        )
        allowed = axes.axvline(100 * epsilon, **drawing.LINES[1])
        widest = 1.1 * max(upper.max(), 100 * epsilon)
        axes.set(xlim=(-0.02 * widest, min(widest, 102)), xlabel="scenarios with a violation, %")
        drawing.name_axis(axes, list(rates))
        drawing.side_legend(axes, [dots, allowed], ["rate and interval", f"ε = {100 * epsilon:g}%"])

    return drawing.chart(draw, 0.75 + 0.25 * len(rates), "Violation rates on fresh scenarios.")


def replay(files: ResultFiles) -> list[Section]:
    if not (found := files.result.get("realtime")):
        return []
    caption = (
        f"{figures_in_words.days(found)}, on {found['load']} five-minute load. Costs and energy "
        f"are per day; shedding and surplus cost ${amount(found['shedding_price'])}/MWh."
    )
    blocks: list[Block] = [
        Text(STRATEGIES_IN_WORDS),
        Table(figures_in_words.replays(found), caption),
    ]
    overloaded = [
        (s, line) for s, each in found["strategies"].items() for line in each["overloaded_lines"]
    ]
    if (table := files.table(table_names.SLOTS)) is not None:
        blocks.append(
            _worst_day(found, table, files.table(table_names.FLOWS) if overloaded else None)
        )
    if overloaded:
        header = ["strategy", "line", "limit, MW", "slots", "mean overload, MW", "largest, MW"]
        rows = [
            [name, line["line"], f"{line['limit_mw']:,.6g}", f"{line['slots']:,}"]
            + [amount(line[key]) for key in ("mean_mw", "max_mw")]
            for name, line in overloaded
        ]
        blocks.append(Table([header, *rows], "True flows above a limit, over all days.", 2))
    return [Section("Real-time replay", blocks)]


def _worst_day(found: Fields, totals: StoredTable, flows: StoredTable | None) -> Chart:
    strategies = found["strategies"]
    day = int(np.argmax(np.max([each["daily_costs"] for each in strategies.values()], axis=0)))

    def of_day(table: StoredTable, heading: str) -> np.ndarray:
        column = table.numbers(table.headings.index(heading, 2))
        return column.reshape(len(strategies), found["days"], -1)[:, day]

    panels = {
        "DER output, MW": of_day(totals, "der_mw"),
        "load shed, MW": of_day(totals, "shed_mw"),
    }
    if not panels["DER output, MW"].any():
        panels = {"load, MW": of_day(totals, "load_mw"), "load shed, MW": panels["load shed, MW"]}
    lines = [line for each in strategies.values() for line in each["overloaded_lines"]]
    worst = max(lines, key=lambda line: line["slots"] * line["mean_mw"], default=None)
    if flows is not None and worst is not None:
        panels["line flow, MW"] = abs(of_day(flows, worst["line"]))

    def draw(figure: Figure) -> None:
        column = figure.subplots(len(panels), sharex=True)
        for axes, (title, series) in zip(column, panels.items(), strict=True):
            hours = (np.arange(series.shape[1]) + 0.5) / slots.PER_HOUR
            handles = [
                axes.plot(hours, mw, linewidth=1, **style)[0]
                for mw, style in zip(series, drawing.LINES, strict=False)
            ]
            drawing.value_axis(axes, title)
        column[1].set_ylim(top=max(column[1].get_ylim()[1], 1))
        drawing.side_legend(column[0], handles, list(strategies))
        if flows is not None and worst is not None:
            limit = axes.axhline(worst["limit_mw"], color="black", linestyle=":", linewidth=1)
            drawing.side_legend(axes, [limit], [f"limit of {worst['line']}"])
        axes.set(xlim=(0, np.ceil(hours[-1])), xlabel="time since the start of hour 1, h")

    which = "The replayed day" if found["days"] == 1 else f"Day {day + 1}, the dearest"
    return drawing.chart(draw, 0.4 + 1.35 * len(panels), f"{which}, in five-minute slots.")

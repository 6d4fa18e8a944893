"""The section on the real-time replay."""

import numpy as np
from matplotlib.figure import Figure

from gridhedge.engine.report import drawing
from gridhedge.engine.report.blocks import Block, Chart, Section, Table, Text
from gridhedge.engine.report.files import ResultFiles, StoredTable
from gridhedge.engine.wording import amount
from gridhedge.models.unit_commitment import figures_in_words, table_names
from gridhedge.models.unit_commitment.figures_in_words import Fields
from gridhedge.models.unit_commitment.realtime import slots

STRATEGIES_IN_WORDS = (
    "Under SD1 an aggregation runs its cheapest DERs; under SD2 it also avoids adding flow to "
    "lines; under SD3 it follows the factors that the operator assumed."
)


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

"""Sections on the grid under the plan: line loading, congestion and nodal prices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridhedge.engine.report.blocks import Block, Section, Table, Text
from gridhedge.engine.report.charts import heat_chart, hourly_chart
from gridhedge.engine.report.files import ResultFiles
from gridhedge.engine.wording import amount, counted, spans
from gridhedge.models.unit_commitment import table_names

_MOST_LINES, _MOST_BUSES = 15, 30
_SAME_PRICE = 1e-4


def line_loading(files: ResultFiles) -> list[Section]:
    if (table := files.table(table_names.LINE_LOADING)) is None:
        return []
    names, loading = table.headings[1:], 100 * table.numbers_from(1)
    shown = np.argsort(-loading.max(axis=0), kind="stable")[:_MOST_LINES]
    congested = {
        each["line"]: each["hours"] for each in files.result["day_ahead"]["congested_lines"]
    }
    hours = np.arange(1, len(loading) + 1)
    marked = np.column_stack([np.isin(hours, congested.get(names[at], [])) for at in shown])
    which = (
        f"The {len(shown)} most loaded of {len(names):,} lines"
        if len(names) > len(shown)
        else "All lines"
    )
    caption = f"{which}, {_sampled(files.result)}. A dot marks a line at its limit in any of them."
    titles, lines = ("line", "flow, % of limit"), [names[at] for at in shown]
    chart = heat_chart(lines, loading[:, shown], titles, caption, (0, 100), marked)
    return [Section("Line loading", [chart])]


def congested_lines(result: Mapping[str, Any]) -> list[Section]:
    if "day_ahead" not in result or not result["sizes"]["lines"]:
        return []
    rows = [
        [
            *(each["line"], each["from_bus"], each["to_bus"], spans(each["hours"])),
            *(f"{each['limit_mw']:,.6g}", amount(each["mean_hours_at_limit"])),
        ]
        for each in result["day_ahead"]["congested_lines"]
    ]
    header = ["line", "from", "to", "at its limit in hours", "limit, MW", "mean time there, h"]
    block = Table([header, *rows], text_columns=4) if rows else Text("No line reaches its limit.")
    return [Section("Congested lines", [block])]


def nodal_prices(files: ResultFiles) -> list[Section]:
    if (table := files.table(table_names.NODAL_PRICES)) is None:
        return []
    buses, prices, title = table.headings[1:], table.numbers_from(1), "price, $/MWh"
    middle = np.median(prices, axis=1)
    caption = (
        f"The cost of one more MWh of load with the commitment fixed, {_sampled(files.result)}."
    )
    if np.ptp(prices, axis=1).max() <= _SAME_PRICE * abs(middle).mean():
        return [Section("Nodal prices", [hourly_chart({"all buses": middle}, title, caption)])]
    series = {
        "median bus": middle,
        "dearest bus": prices.max(axis=1),
        "cheapest bus": prices.min(axis=1),
    }
    shown = np.sort(np.argsort(-abs(prices - middle[:, None]).max(axis=0))[:_MOST_BUSES])
    shown = shown[np.argsort(-prices[:, shown].mean(axis=0), kind="stable")]
    which = "each bus" if len(shown) == len(buses) else "the buses furthest from the median"
    blocks: list[Block] = [
        hourly_chart(series, title, caption),
        heat_chart(
            [buses[at] for at in shown],
            prices[:, shown],
            ("bus", title),
            f"The price at {which}, dearest first.",
        ),
    ]
    return [Section("Nodal prices", blocks)]


def _sampled(result: Mapping[str, Any]) -> str:
    used, kept = result["day_ahead"]["scenarios"], result["day_ahead"]["kept"]
    return f"as a mean over {f'{used} of ' * (used < kept)}the {counted(kept, 'kept scenario')}"

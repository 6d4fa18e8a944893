"""The report's section on how the bounds met."""

import numpy as np
from matplotlib.figure import Figure

from gridhedge.engine.report import drawing
from gridhedge.engine.report.blocks import Section
from gridhedge.engine.report.files import StoredTable

_VIEW = 0.1  # an early bound further than this below the last would flatten the rest


def convergence_section(table: StoredTable | None) -> list[Section]:
    if table is None:
        return []
    lower, upper, _, seconds = table.numbers_from(1).T[:4]
    known = np.r_[lower, upper][~np.isnan(np.r_[lower, upper])]
    if not len(known):
        return []
    top = np.nanmax(lower) if not np.isnan(lower).all() else known.min()
    floor = top - _VIEW * abs(top)
    is_cut = known.min() < floor

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        handles = [
            axes.step(seconds, values, where="post", marker=marker, markersize=4, **style)[0]
            for values, marker, style in zip((upper, lower), "os", drawing.LINES, strict=False)
        ]
        if is_cut:
            axes.set_ylim(floor, known.max() + 0.05 * (known.max() - floor))
        axes.set_xlabel("time since the start, s")
        drawing.value_axis(axes, "cost, $")
        drawing.side_legend(axes, handles, ["best plan", "lower bound"])

    caption = "The cost of the best plan so far, and the proven bound that no plan can go below."
    caption += " Early bounds lie below the chart." * bool(is_cut)
    return [Section("Convergence", [drawing.chart(draw, 2.3, caption)])]

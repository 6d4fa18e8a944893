"""What Wang et al. found in their comparison, and whether a comparison finds the same."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

Row = Mapping[str, Any]

_SAME = 1e-9


def check_claims(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """`rows` are those of compare.csv. `holds` is None where a plan was not replayed."""
    replayed = [row for row in rows if row["total_cost"] is not None]
    ours = [row for row in replayed if row["case"] == "C3"]
    rivals_first = {row["strategy"] for row in replayed if row["rank"] == 1 and row not in ours}
    exceptions = {
        "C3 has the lowest total cost under every strategy": [
            row["strategy"] for row in ours if row["rank"] > 1 or row["strategy"] in rivals_first
        ],
        "C3 sheds no load": [row["strategy"] for row in ours if row["shed_mwh"] > 0],
        "The total cost falls from SD1 to SD2 to SD3": _not_rising(replayed, "total_cost", -1),
        "The DERs' cost rises from SD1 to SD2 to SD3": _not_rising(replayed, "der_cost", 1),
        "Overloads fall from SD1 to SD2 to SD3": _not_rising(replayed, "overload_mwh", -1),
    }
    needs = [len(replayed) == len(rows), bool(ours), *[bool(replayed)] * 3]
    return [
        {"claim": claim, "holds": not against if known else None, "not_for": against}
        for (claim, against), known in zip(exceptions.items(), needs, strict=True)
    ]


def _not_rising(rows: Sequence[Row], key: str, sign: int) -> list[str]:
    """The cases in which a step goes the other way, or nowhere."""
    against = []
    for case in dict.fromkeys(row["case"] for row in rows):
        values = [sign * row[key] for row in rows if row["case"] == case]
        steps, noise = [b - a for a, b in pairwise(values)], _SAME * max(map(abs, values))
        if min(steps) <= noise:
            against.append(case)
    return against

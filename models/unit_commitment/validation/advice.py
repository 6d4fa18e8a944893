"""What to change when a plan breaks the line limits more often than ε allows."""

import math
from collections.abc import Mapping
from typing import Any

from gridhedge.engine.limits import MAX_SCENARIOS

_MORE_SCENARIOS = 4
_DROPPED_FOR_A_STEADY_RATE = 100  # a count of failures that varies by about a tenth


def warnings_for(validation: Mapping[str, Any], epsilon: float, planned: int) -> list[str]:
    """`planned` is the number of scenarios that the plan was made for."""
    rate = validation["violation_rate"]
    if rate["lower"] <= epsilon:
        return []
    finding = (
        f"On fresh scenarios the plan breaks a line limit in {rate['estimate']:.1%} "
        f"({rate['lower']:.1%} to {rate['upper']:.1%}), which is above epsilon = {epsilon:g}."
    )
    return [f"{finding} {_advice(validation['source'], rate['estimate'], epsilon, planned)}"]


def _advice(source: str, rate: float, epsilon: float, planned: int) -> str:
    if planned == 1:
        return (
            'It was made for one scenario. Use scenarios.method = "bhmm", with a scenarios.count '
            "of 1,000 or more."
        )
    steady = _DROPPED_FOR_A_STEADY_RATE / (epsilon or rate)
    count = _rounded_up(max(_MORE_SCENARIOS * planned, steady))
    advice = f"Raise scenarios.count from {planned:,} to {count:,}"
    if epsilon > 0:
        advice += f", or lower risk.epsilon to {epsilon * epsilon / rate:.2g}"
    if source in ("file", "held-out records"):
        advice += ". If the rate stays, the plan's scenarios do not resemble the validation's"
    return f"{advice}."


def _rounded_up(count: float) -> int:
    step = 10 ** math.floor(math.log10(count))
    return int(min(math.ceil(count / step - 1e-9) * step, MAX_SCENARIOS))

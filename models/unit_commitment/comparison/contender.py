"""The plans that are compared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gridhedge.scenarios.scenario_set import ScenarioSet

PLANS = {"uniform": "C1", "mean": "C2", "bhmm": "C3"}


@dataclass(frozen=True)
class Contender:
    """The content of a plan's result.json, and the scenarios that it was made for."""

    result: Mapping[str, Any]
    scenarios: ScenarioSet

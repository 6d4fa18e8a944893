"""What a model gives the study runner. A model states a problem and holds no loop or MPI call."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from gridhedge.decomposition.least_risk import LeastRisk
from gridhedge.decomposition.pricing import Answer
from gridhedge.decomposition.problem import Problem
from gridhedge.engine.stop import Stop
from gridhedge.models.settings import StudySettings
from gridhedge.scenarios.scenario_set import ScenarioSet
from gridhedge.scenarios.source import Source

OutputTable = tuple[Sequence[str], Iterable[Iterable[object]]]
"""A header and rows."""


@dataclass(frozen=True)
class Findings:
    """A model's part of a result: fields of result.json, and tables by file name."""

    fields: dict[str, Any]
    tables: dict[str, OutputTable] = field(default_factory=dict)


class Instance(Protocol):
    """A model with its scenarios."""

    @property
    def problem(self) -> Problem: ...

    def describe(self, answer: Answer) -> Findings: ...

    def explain(self, least: LeastRisk, stop: Stop) -> Findings:
        """Why the problem is infeasible."""


class Inputs(Protocol):
    """A study's files, read and checked."""

    files: list[Path]
    remarks: list[str]
    stored_shards: Path | None
    """The folder of shards that the study names, if it does."""

    def make_scenarios(self) -> Source: ...

    def accept(self, scenarios: ScenarioSet) -> ScenarioSet:
        """Check scenarios that come from shards, and put them in the model's order."""

    def sizes(self) -> dict[str, int]: ...

    def compile(self, scenarios: ScenarioSet) -> Instance: ...


@dataclass(frozen=True)
class Model:
    """`no_answer` has the model's result fields for a run with no plan.

    `tables` names every table that it may write.
    """

    settings: type[StudySettings]
    read: Callable[[Any], Inputs]
    no_answer: Mapping[str, Any]
    tables: tuple[str, ...]

"""Where a study's fresh scenarios come from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gridhedge.engine.errors import InputError
from gridhedge.engine.stop import Stop
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.scenario_input import (
    ScenarioInput,
    check_scenario_count,
    most_scenarios,
    source_from_records,
)
from gridhedge.models.unit_commitment.settings import (
    ScenariosSection,
    UnitCommitmentSettings,
    ValidationSection,
)
from gridhedge.scenarios.record_times import HOUR, RecordTimes
from gridhedge.scenarios.records import Records
from gridhedge.scenarios.records_reader import read_records
from gridhedge.scenarios.sampling import fresh_source
from gridhedge.scenarios.scenario_set import ScenarioSet
from gridhedge.scenarios.shards import MapTasks, draw_all
from gridhedge.scenarios.source import Source


@dataclass(frozen=True)
class FreshInput:
    """`origin` is "file", "held-out records", "history" or "bhmm"."""

    origin: str
    count: int
    case: Case
    settings: UnitCommitmentSettings
    records: Mapping[str, Records] | None = None
    given: ScenarioSet | None = None
    files: Sequence[Path] = ()

    @property
    def most_independent(self) -> float:
        """However often held-out records are drawn from, they are only so many days."""
        if self.origin != "held-out records" or not self.records:
            return self.count
        spans = (len(each.times) * RecordTimes.of(each).interval for each in self.records.values())
        return min(self.count, max(min(spans) / HOUR / self.case.hours, 1))

    def draw(self, own: Source | None, map_tasks: MapTasks, stop: Stop) -> ScenarioSet:
        """`own` is the source of the plan's scenarios, whose fit serves again."""
        if self.given is not None:
            return self.given
        if own is None or self.origin != "bhmm" or not own.models:
            method = "bhmm" if self.origin == "bhmm" else "history"
            with stop.enforced():
                own = source_from_records(method, self.records, self.case, self.settings)
        return draw_all(fresh_source(own, self.count), map_tasks)


def read_fresh_input(
    settings: UnitCommitmentSettings, case: Case, records: Mapping[str, Records] | None
) -> FreshInput | None:
    """None if the study has no validation."""
    section, asked = settings.validation or ValidationSection(), settings.validation is not None
    if not section.count or not (asked or records):
        return None
    if section.file is not None:
        in_file = settings.model_copy(update={"scenarios": ScenariosSection(file=section.file)})
        given = ScenarioInput(in_file, case, "[validation]")
        return FreshInput("file", given.count, case, settings, None, given.read_all(), given.files)
    count = section.count if asked else min(section.count, most_scenarios(case))
    check_scenario_count(case, count, "[validation]")
    if section.records is not None:
        held_out = read_records(section.records, case.ders_by_aggregation)
        return FreshInput(
            "held-out records", count, case, settings, held_out, files=[section.records]
        )
    if not records:
        raise InputError(
            '[validation]: there are no records to draw fresh scenarios from. Give it a "file" '
            'of scenarios, or "records".'
        )
    by_history = settings.scenarios is not None and settings.scenarios.method == "history"
    return FreshInput("history" if by_history else "bhmm", count, case, settings, records)

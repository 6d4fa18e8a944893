"""A unit-commitment study's case and scenario source, read and checked against each other."""

from pathlib import Path

import numpy as np

from gridhedge.engine import limits
from gridhedge.engine.errors import InputError
from gridhedge.engine.limits import check_limit
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.case_reader import read_case
from gridhedge.models.unit_commitment.instance import UnitCommitment
from gridhedge.models.unit_commitment.price_range import (
    check_costs_are_not_negative,
    check_price_range,
)
from gridhedge.models.unit_commitment.settings import ScenariosSection, UnitCommitmentSettings
from gridhedge.scenarios.factor_shards import factors_for
from gridhedge.scenarios.records import Records
from gridhedge.scenarios.records_reader import read_records
from gridhedge.scenarios.sampling import Source, make_source, source_from_set
from gridhedge.scenarios.scenario_set import FACTORS, ScenarioSet
from gridhedge.scenarios.scenario_table import read_scenario_table
from gridhedge.scenarios.shard_manifest import MANIFEST, read_manifest


class UnitCommitmentInputs:
    def __init__(self, settings: UnitCommitmentSettings) -> None:
        self._settings, self.case = settings, read_case(settings.case)
        self.files = list(self.case.files)
        self.remarks: list[str] = []
        self.stored_shards: Path | None = None
        self._given: ScenarioSet | None = None
        self._records: dict[str, Records] | None = None
        _check_flow_terms(self.case, settings.case)
        if settings.risk.dropped == "zero":
            check_costs_are_not_negative(self.case)
        check_price_range(self.case)
        self._count = self._read_scenarios(settings.scenarios)
        _check_scenario_count(self.case, self._count)
        if settings.solve.method == "extensive":
            _check_extensive_size(self.case, self._count)

    def make_scenarios(self) -> Source:
        section = self._settings.scenarios
        if self._given is not None:
            return source_from_set(self._given)
        assert section is not None
        return make_source(
            section.method,
            self._records,
            self.case.ders_by_aggregation,
            count=section.count,
            hours=self.case.hours,
            seed=self._settings.seed,
            persistence=section.persistence,
        )

    def accept(self, scenarios: ScenarioSet) -> ScenarioSet:
        place = self.stored_shards or "the scenarios"
        return factors_for(scenarios, self.case.ders_by_aggregation, self.case.hours, place)

    def sizes(self) -> dict[str, int]:
        case = self.case
        return {
            "hours": case.hours,
            "buses": len(case.grid.buses),
            "lines": len(case.grid.lines),
            "generators": len(case.generators),
            "aggregations": len(case.aggregations),
            "ders": len(case.der_names),
            "scenarios": self._count,
        }

    def compile(self, scenarios: ScenarioSet) -> UnitCommitment:
        risk = self._settings.risk
        return UnitCommitment(self.case, scenarios, risk.epsilon, risk.dropped)

    def _read_scenarios(self, section: ScenariosSection | None) -> int:
        """Read what the scenarios come from, and return how many there will be."""
        case, groups = self.case, self.case.ders_by_aggregation
        if section is None and groups:
            raise InputError(
                f"{self._settings.case}: the case has aggregations, so the study needs a "
                '[scenarios] section with "file", or "records", or method = "uniform".'
            )
        if section is None or (section.method == "uniform" and not groups):
            self._given = _certainty(case.hours)
            return 1
        if section.file is not None:
            _check_is_scenarios(section.file)
        if section.file is not None and section.file.is_dir():
            self.stored_shards = section.file
            self.files.append(section.file / MANIFEST)
            return sum(entry.scenarios for entry in read_manifest(section.file))
        if section.file is not None:
            self.files.append(section.file)
            self._given = read_scenario_table(section.file, groups, case.hours)
            return len(self._given)
        if section.records is not None and section.method != "uniform":
            self.files.append(section.records)
            self._records = read_records(section.records, groups)
            self.remarks += [f"{name}: {each.tally()}" for name, each in self._records.items()]
        return section.count if section.method in ("bhmm", "history") else 1


def _check_is_scenarios(path: Path) -> None:
    """Point the way from the likeliest wrong things to give as `file`."""
    if path.suffix == ".h5" or path.name == MANIFEST:
        raise InputError(
            f'{path}: give the whole folder of shards as "file", not one of its files.'
        )
    if path.suffix == ".json":
        raise InputError(
            f'{path}: "file" needs scenarios. From a model, `gridhedge sample` draws them.'
        )
    if (path / "shards" / MANIFEST).exists() and not (path / MANIFEST).exists():
        raise InputError(f'{path}: this is a run\'s folder. Give {path / "shards"} as "file".')


def _certainty(hours: int) -> ScenarioSet:
    return ScenarioSet(("s1",), np.ones(1), {FACTORS: np.zeros((1, hours, 0))}, {FACTORS: ()})


def _check_flow_terms(case: Case, folder: Path) -> None:
    terms = len(case.grid.lines) * case.hours * (len(case.generators) + len(case.der_names))
    check_limit(folder, terms, limits.MAX_FLOW_TERMS, "lines × hours × (generators + DERs)")


def _check_extensive_size(case: Case, count: int) -> None:
    assets = len(case.generators) + len(case.der_names)
    terms = count * case.hours * assets * (len(case.grid.lines) + 10)
    what = "scenarios × hours × (generators + DERs) × (lines + 10)"
    check_limit('method = "extensive"', terms, limits.MAX_EXTENSIVE_TERMS, what)


def _check_scenario_count(case: Case, count: int) -> None:
    place, slots = "[scenarios]", count * case.hours
    check_limit(place, count, limits.MAX_SCENARIOS, "scenarios")
    ders, units = len(case.der_names), len(case.generators)
    check_limit(place, slots * ders, limits.MAX_SCENARIO_VALUES, "scenarios × hours × DERs")
    check_limit(place, slots * units, limits.MAX_DISPATCH_VALUES, "scenarios × hours × generators")

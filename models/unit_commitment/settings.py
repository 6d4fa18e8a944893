"""The keys of a unit-commitment study."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_serializer, model_validator

from gridhedge.engine.limits import MAX_SCENARIOS
from gridhedge.models.settings import (
    ANY_CASE,
    RiskSection,
    Section,
    StudyPath,
    StudySettings,
    Whole,
)

_GENERATING_KEYS = ("records", "method", "count", "persistence")


class ScenariosSection(Section):
    file: StudyPath | None = None
    records: StudyPath | None = None
    method: Annotated[Literal["bhmm", "history", "mean", "uniform"], ANY_CASE] = "bhmm"
    count: Whole = Field(default=1000, ge=1, le=MAX_SCENARIOS)
    persistence: bool = True

    displaces: ClassVar = {"file": _GENERATING_KEYS, "records": ("file",), "method": ("file",)}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = [key for key in _GENERATING_KEYS if key in self.model_fields_set]
        if self.file is not None and given:
            raise ValueError(
                f'has both "file" and "{given[0]}". Scenarios come either from a file, or from '
                "records by a method"
            )
        if self.file is None and self.records is None and self.method != "uniform":
            raise ValueError('needs "file", or "records", or method = "uniform"')
        return self

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: Any) -> dict[str, Any]:
        return dict(dump(self)) if self.file is None else {"file": self.file}


class UnitCommitmentSettings(StudySettings):
    case: StudyPath
    scenarios: ScenariosSection | None = None
    risk: RiskSection = RiskSection()

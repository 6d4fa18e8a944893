"""One run of a study: inputs, shards, solve, result files, follow-ups, report."""

import math
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from gridhedge.decomposition.driver import Driver
from gridhedge.decomposition.methods import solve
from gridhedge.engine.errors import GridhedgeError, is_debugging
from gridhedge.engine.progress import Show, Step
from gridhedge.engine.ranks import Ranks
from gridhedge.engine.stop import Stop, Stopped
from gridhedge.engine.wording import counted
from gridhedge.models.interface import Appraisal, Findings, FollowUp, Inputs, OutputTable
from gridhedge.scenarios.scenario_set import ScenarioSet
from gridhedge.scenarios.shards import read_shards
from gridhedge.scenarios.source import Source
from gridhedge.studies.preparation import make_scenarios, read_inputs
from gridhedge.studies.provenance import named_paths, provenance
from gridhedge.studies.report import write_report_or_say_why
from gridhedge.studies.result import CONVERGENCE_FILE, Result, read_result
from gridhedge.studies.result_files import ResultFolder
from gridhedge.studies.study_file import Study, read_study

_SECONDS_TO_EXPLAIN = 30
_FOLLOW_UP_SHARE, _MOST_FOLLOW_UP_SECONDS = 0.1, 60  # held back from a time limit
_GRACE_SECONDS = 2
_CAUSES = {"time_limit": "the time limit came first.", "interrupted": "a signal came first."}


def run_study(
    path: Path, overrides: Mapping[str, object], out: Path, started: float, ranks: Ranks, show: Show
) -> Result:
    """The time limit counts from `started`."""
    study = read_study(path, overrides)
    run = Run(study, out, started, study.settings.solve.time_limit, ranks, show)
    try:
        inputs = read_inputs(study, run.stop, show)
        run.admit(inputs)
        source = None if inputs.stored_shards else make_scenarios(inputs, run.stop, show)
        scenarios = run.scenarios(inputs, source, run.stop)
    except Stopped as stopped:
        run.record_solve(Findings({}), stopped)
    else:
        run.solve(inputs, scenarios)
        run.follow_up(inputs.appraisal(scenarios, source), scenarios)
    return run.finish()


class Run:
    """The steps that fill one result folder. result.json stands from the first `record` on."""

    def __init__(
        self, study: Study, out: Path, started: float, limit: float | None, ranks: Ranks, show: Show
    ) -> None:
        self._study, self._ranks, self._show = study, ranks, show
        self._limit = limit or math.inf
        self.stop = Stop(started + self._limit)
        self._driver = Driver(study.settings.solve.gap, self.stop, show, started)
        self._folder = ResultFolder(out, study.model, named_paths(study))
        self._fields: dict[str, Any] = {
            "model": study.settings.model,
            **dict.fromkeys(("status", "objective", "lower_bound", "gap")),
            **{"iterations": 0, "seconds": 0, **study.model.no_answer},
            **{"ranks": ranks.size, "sizes": None, "models": [], "warnings": []},
            "provenance": provenance(study, []),
        }

    def admit(self, inputs: Inputs, further_files: Iterable[Path] = ()) -> None:
        files = [*inputs.files, *further_files]
        self._folder.check_is_usable([self._study.path, *files])
        self._fields |= {"sizes": inputs.sizes(), "provenance": provenance(self._study, files)}

    def scenarios(self, inputs: Inputs, source: Source | None, stop: Stop) -> ScenarioSet:
        """Every solve reads its scenarios from shards: the study's own, or ones written here."""
        shards, on_ranks = inputs.stored_shards, partial(self._ranks.map, stop=stop)
        if source is not None:
            shards = self._folder.shards
            self._fields["models"] = self._folder.save_scenarios(source, on_ranks)
        assert shards is not None
        scenarios = inputs.accept(read_shards(shards, on_ranks))
        self._folder.clear()
        self._fields["sizes"]["scenarios"] = len(scenarios)
        self._show(f"{counted(len(scenarios), 'scenario')} in {shards}")
        return scenarios

    def solve(self, inputs: Inputs, scenarios: ScenarioSet) -> None:
        driver, method = self._driver, self._study.settings.solve.method
        driver.warnings += inputs.warnings
        if inputs.has_long_follow_ups:
            held_back = min(_FOLLOW_UP_SHARE * self._limit, _MOST_FOLLOW_UP_SECONDS)
            driver.stop = self.stop.earlier(held_back)
        try:
            with driver.stop.enforced():
                instance = inputs.compile(scenarios)
            if (least := solve(instance.problem, method, self._ranks, driver)) is not None:
                found = instance.explain(least, self.stop.within(_SECONDS_TO_EXPLAIN))
            else:
                found = Findings({}) if driver.best is None else instance.describe(driver.best)
        except Stopped as stopped:
            self.record_solve(Findings({}), stopped)
        else:
            self.record_solve(found)

    def record_solve(self, found: Findings, stopped: Stopped | None = None) -> None:
        driver = self._driver
        if stopped is not None:
            driver.stopped_by = str(stopped)
        last = Step(driver.iterations, driver.lower, driver.upper, driver.seconds)
        fields = {
            "status": driver.status,
            "objective": _finite(last.upper),
            "lower_bound": _finite(last.lower),
            "gap": _finite(last.gap),
            "iterations": last.iteration,
            "seconds": round(last.seconds, 3),
        }
        tables = {CONVERGENCE_FILE: _convergence(driver.steps)}
        self.record(Findings(fields, tables, driver.warnings) | found)

    def record(self, found: Findings) -> None:
        self._fields |= found.fields
        self._fields["warnings"] += found.warnings
        self._folder.write(self._fields, found.tables)

    def follow_up(self, appraisal: Appraisal, scenarios: ScenarioSet) -> None:
        stop = Stop(max(self.stop.deadline, time.time() + _GRACE_SECONDS))
        for step in appraisal.follow_ups(self._fields, scenarios):
            self.record(self._attempt(step, stop))

    def finish(self) -> Result:
        write_report_or_say_why(self._folder.path, self._show)
        return read_result(self._folder.path)

    def _attempt(self, step: FollowUp, stop: Stop) -> Findings:
        """The answer stands without a follow-up, so its failure is only a warning."""
        began = time.time()
        try:
            stop.check()
            if step.announcement:
                self._show(step.announcement)
            found = step.work(self._ranks, stop)
        except (Stopped, GridhedgeError) as error:
            status = str(error) if isinstance(error, Stopped) else "failed"
            if status == "failed" and is_debugging():
                raise
            self._fields.setdefault("unfinished", {})[step.name] = status
            warning = f"There is no {step.name}: {_CAUSES.get(status, error)}"
            found = Findings({}, warnings=[warning])
        self._fields.setdefault("follow_up_seconds", {})[step.name] = round(time.time() - began, 3)
        return found


def _convergence(steps: list[Step]) -> OutputTable:
    rows = [
        (each.iteration, *map(_finite, (each.lower, each.upper, each.gap)), round(each.seconds, 3))
        for each in steps
    ]
    return ("iteration", "lower_bound", "upper_bound", "gap", "seconds"), rows


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

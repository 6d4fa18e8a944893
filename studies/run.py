"""One run of a study: inputs, shards, solve, result files."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from gridhedge.decomposition.driver import Driver
from gridhedge.decomposition.methods import solve
from gridhedge.engine.progress import Show
from gridhedge.engine.ranks import Ranks
from gridhedge.engine.stop import Stop, Stopped
from gridhedge.models.interface import Findings, Inputs
from gridhedge.scenarios.scenario_set import ScenarioSet
from gridhedge.scenarios.shards import read_shards, write_shards
from gridhedge.studies.preparation import make_scenarios, read_inputs
from gridhedge.studies.result import Result
from gridhedge.studies.result_files import ResultFolder, provenance
from gridhedge.studies.study_file import Study, read_study

_SECONDS_TO_EXPLAIN = 30


def run_study(
    path: Path, overrides: Mapping[str, object], out: Path, started: float, ranks: Ranks, show: Show
) -> Result:
    """The time limit counts from `started`."""
    study = read_study(path, overrides)
    options = study.settings.solve
    driver = Driver(options.gap, Stop(started + (options.time_limit or math.inf)), show, started)
    run = _Run(study, ResultFolder(out, study.model.tables), ranks, driver)
    try:
        findings = run.solve()
    except Stopped as stopped:
        driver.stopped_by, findings = str(stopped), Findings({})
    return run.folder.write(study, driver, findings, run.about)


class _Run:
    def __init__(self, study: Study, folder: ResultFolder, ranks: Ranks, driver: Driver) -> None:
        self._study, self.folder, self._ranks, self._driver = study, folder, ranks, driver
        self.about: dict[str, Any] = {"ranks": ranks.size, "sizes": None, "models": []}
        self.about["provenance"] = provenance(study, [])

    def solve(self) -> Findings:
        study, driver = self._study, self._driver
        inputs = read_inputs(study, driver.stop, driver.show)
        self.folder.check_is_usable([study.path, *inputs.files])
        self.about |= {"sizes": inputs.sizes(), "provenance": provenance(study, inputs.files)}
        scenarios = self._scenarios(inputs)
        self.folder.clear()
        with driver.stop.enforced():
            instance = inputs.compile(scenarios)
        least = solve(instance.problem, study.settings.solve.method, self._ranks, driver)
        if least is not None:
            return instance.explain(least, driver.stop.within(_SECONDS_TO_EXPLAIN))
        return Findings({}) if driver.best is None else instance.describe(driver.best)

    def _scenarios(self, inputs: Inputs) -> ScenarioSet:
        """Every solve reads its scenarios from shards: the study's own, or ones written here."""
        driver, shards = self._driver, inputs.stored_shards
        on_ranks = partial(self._ranks.map, stop=driver.stop)
        if shards is None:
            shards, source = self.folder.shards, make_scenarios(inputs, driver.stop, driver.show)
            self.folder.clear()
            self.about["models"] = self.folder.save_models(source.models)
            write_shards(source, shards, on_ranks)
        scenarios = inputs.accept(read_shards(shards, on_ranks))
        driver.show(f"{len(scenarios):,} scenario{'s' * (len(scenarios) > 1)} in {shards}")
        return scenarios

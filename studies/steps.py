"""What can be done with a study: check it, write its scenarios, run it."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gridhedge.decomposition.driver import Driver
from gridhedge.decomposition.methods import solve
from gridhedge.engine.errors import InputError
from gridhedge.engine.files import make_folder
from gridhedge.engine.progress import Show
from gridhedge.engine.ranks import Ranks
from gridhedge.engine.stop import Stop, Stopped
from gridhedge.models.interface import Findings, Inputs
from gridhedge.scenarios.bhmm import save_model
from gridhedge.scenarios.scenario_set import ScenarioSet
from gridhedge.scenarios.shards import read_shards, write_shards
from gridhedge.scenarios.source import Source, source_from_set
from gridhedge.studies.result import Result
from gridhedge.studies.result_files import check_inputs_are_safe, provenance, write_result
from gridhedge.studies.study_file import Study, read_study

SHARD_FOLDER, MODEL_FOLDER = "shards", "models"

_SECONDS_TO_EXPLAIN = 30


def check_study(path: Path, overrides: Mapping[str, object], show: Show) -> dict[str, int]:
    inputs = _read_inputs(read_study(path, overrides), show)
    if inputs.stored_shards is not None:
        inputs.accept(read_shards(inputs.stored_shards))
    return inputs.sizes()


def write_scenarios(
    path: Path, overrides: Mapping[str, object], out: Path, ranks: Ranks, show: Show
) -> int:
    """Return the number of scenarios."""
    stop = Stop()
    with stop.enforced():
        inputs = _read_inputs(read_study(path, overrides), show)
    if inputs.stored_shards is None:
        source = _make_scenarios(inputs, stop, show)
    elif inputs.stored_shards.resolve() == out.resolve():
        raise InputError(f"{out}: the study reads its scenarios from here. Choose another --out.")
    else:
        source = source_from_set(inputs.accept(read_shards(inputs.stored_shards, ranks.map)))
    write_shards(source, out, partial(ranks.map, stop=stop))
    return source.count


def run_study(
    path: Path, overrides: Mapping[str, object], out: Path, started: float, ranks: Ranks, show: Show
) -> Result:
    """The time limit counts from `started`."""
    study = read_study(path, overrides)
    options = study.settings.solve
    driver = Driver(options.gap, Stop(started + (options.time_limit or math.inf)), show, started)
    about: dict[str, Any] = {
        "ranks": ranks.size,
        "sizes": None,
        "provenance": provenance(study, []),
    }
    findings = Findings({})
    try:
        with driver.stop.enforced():
            inputs = _read_inputs(study, show)
        check_inputs_are_safe(study, [study.path, *inputs.files], out)
        about |= {"sizes": inputs.sizes(), "provenance": provenance(study, inputs.files)}
        make_folder(out)
        scenarios = _scenarios(inputs, out, ranks, driver)
        with driver.stop.enforced():
            instance = inputs.compile(scenarios)
        least = solve(instance.problem, options.method, ranks, driver)
        if least is not None:
            findings = instance.explain(least, driver.stop.within(_SECONDS_TO_EXPLAIN))
        elif driver.best is not None:
            findings = instance.describe(driver.best)
    except Stopped as stopped:
        driver.stopped_by = str(stopped)
    return write_result(out, study, driver, findings, about)


def _read_inputs(study: Study, show: Show) -> Inputs:
    inputs = study.model.read(study.settings)
    for remark in inputs.remarks:
        show(remark)
    return inputs


def _make_scenarios(inputs: Inputs, stop: Stop, show: Show) -> Source:
    with stop.enforced():
        source = inputs.make_scenarios()
    for name, model in source.models.items():
        show(f"{name}: {model.outline()}")
    return source


def _scenarios(inputs: Inputs, out: Path, ranks: Ranks, driver: Driver) -> ScenarioSet:
    """Every solve reads its scenarios from shards: the study's own, or ones written here."""
    folder, on_ranks = inputs.stored_shards, partial(ranks.map, stop=driver.stop)
    if folder is None:
        folder, source = out / SHARD_FOLDER, _make_scenarios(inputs, driver.stop, driver.show)
        for name, model in source.models.items():
            save_model(model, out / MODEL_FOLDER / f"{quote(name, safe='')}.json")
        write_shards(source, folder, on_ranks)
    scenarios = inputs.accept(read_shards(folder, on_ranks))
    driver.show(f"{len(scenarios):,} scenario{'s' * (len(scenarios) > 1)} in {folder}")
    return scenarios

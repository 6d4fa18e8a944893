"""A case as the engine's problem, and the way back from columns and rows to names."""

from dataclasses import dataclass

import numpy as np

from gridhedge.decomposition.problem import Problem
from gridhedge.decomposition.risk import DroppedMode, Risk
from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.pyomo_compiler import Label, compile_model
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.formulation import formulate
from gridhedge.scenarios.scenario_set import FACTORS, ScenarioSet

_PLAN_VARIABLES = ("on", "start", "stop")


@dataclass(frozen=True)
class CompiledCase:
    """`problem.observed` gives the outputs of `assets`, asset by asset and hour by hour."""

    problem: Problem
    row_labels: list[Label]
    assets: tuple[str, ...]
    on_positions: dict[str, Ints]

    def commitment(self, plan: Floats) -> dict[str, list[int]]:
        return {name: plan[at].astype(int).tolist() for name, at in self.on_positions.items()}


def compile_case(
    case: Case, scenarios: ScenarioSet, epsilon: float, dropped: DroppedMode
) -> CompiledCase:
    model = formulate(case)
    compiled = compile_model(
        model, (model.factor[d, t] for t in model.hours for d in case.der_names)
    )
    labels = compiled.column_labels
    problem = Problem(
        program=compiled.program,
        stage=np.array([name not in _PLAN_VARIABLES for name, _ in labels], dtype=np.int64),
        block=np.array([index[-1] - 1 for _, index in labels]),
        chance=compiled.rows_named("line_limit"),
        data=scenarios.arrays[FACTORS].reshape(len(scenarios), -1),
        risk=Risk(scenarios.weights, epsilon, dropped),
        observed=compiled.matrix_of(model.output.values()),
        enabling=compiled.columns(model.on.values()),
    )
    on_positions = {
        g: np.searchsorted(
            problem.plan_columns, compiled.columns(model.on[g, t] for t in model.hours)
        )
        for g in model.units
    }
    return CompiledCase(problem, compiled.row_labels, tuple(model.assets), on_positions)

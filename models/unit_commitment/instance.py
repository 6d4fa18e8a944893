"""A case and its scenarios as the engine's problem, and the way back from columns to names."""

import numpy as np

from gridhedge.decomposition.least_risk import LeastRisk
from gridhedge.decomposition.pricing import Answer
from gridhedge.decomposition.problem import Problem
from gridhedge.decomposition.risk import DroppedMode, Risk
from gridhedge.engine.arrays import Floats
from gridhedge.engine.stop import Stop
from gridhedge.models.interface import Findings, OutputTable
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.infeasibility import explain_infeasibility
from gridhedge.scenarios.scenario_set import FACTORS, ScenarioSet

_PLAN_VARIABLES = ("on", "start", "stop")
_MW_DIGITS = 6


class UnitCommitment:
    def __init__(
        self, case: Case, scenarios: ScenarioSet, epsilon: float, dropped: DroppedMode
    ) -> None:
        # Pyomo is slow to import, and only this step needs it.
        from gridhedge.engine.pyomo_compiler import compile_model
        from gridhedge.models.unit_commitment.formulation import formulate

        model = formulate(case)
        data = (model.factor[der, t] for t in model.hours for der in case.der_names)
        compiled = compile_model(model, data)
        labels = compiled.column_labels
        self.problem = Problem(
            program=compiled.program,
            stage=np.array([name not in _PLAN_VARIABLES for name, _ in labels], dtype=np.int64),
            block=np.array([index[-1] - 1 for _, index in labels]),
            chance=compiled.rows_named("line_limit"),
            data=scenarios.arrays[FACTORS].reshape(
                len(scenarios), case.hours * len(case.der_names)
            ),
            risk=Risk(scenarios.weights, epsilon, dropped),
            observed=compiled.matrix_of(model.output.values()),
            enabling=compiled.columns(model.on.values()),
        )
        self._row_labels, self._scenario_names = compiled.row_labels, scenarios.names
        self._units, self._assets, self._hours = tuple(model.units), tuple(model.assets), case.hours

    def commitment(self, plan: Floats) -> dict[str, list[int]]:
        on = plan[self.problem.enabling_positions]
        return dict(zip(self._units, on.reshape(-1, self._hours).astype(int).tolist(), strict=True))

    def describe(self, answer: Answer) -> Findings:
        commitment, weights = self.commitment(answer.plan), self.problem.risk.weights
        switching = float(self.problem.first_stage.cost @ answer.plan)
        by_hour = zip(range(1, self._hours + 1), *commitment.values(), strict=True)
        fields = {
            "commitment": commitment,
            "dropped": [self._scenario_names[s] for s in np.flatnonzero(answer.dropped)],
            "dropped_weight": float(weights @ answer.dropped),
            "costs": {"switching": switching, "dispatch": answer.cost - switching},
        }
        tables: dict[str, OutputTable] = {
            "commitment.csv": (("hour", *commitment), by_hour),
            "dispatch.csv": self._dispatch(answer.observed),
        }
        return Findings(fields, tables)

    def explain(self, least: LeastRisk, stop: Stop) -> Findings:
        names, labels = self._scenario_names, self._row_labels
        return explain_infeasibility(self.problem, least, names, labels, stop)

    def _dispatch(self, outputs: Floats) -> OutputTable:
        spread = [self.problem.risk.weights @ outputs, outputs.min(axis=0), outputs.max(axis=0)]
        mw = np.round(spread, _MW_DIGITS).reshape(3, len(self._assets), self._hours)
        rows = [
            (t + 1, name, *mw[:, i, t])
            for t in range(self._hours)
            for i, name in enumerate(self._assets)
        ]
        return ("hour", "name", "mean_mw", "min_mw", "max_mw"), rows

"""The operator's dispatch of one slot, which takes the factors last observed for true."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridhedge.engine.arrays import Floats
from gridhedge.engine.builder import ProgramBuilder
from gridhedge.engine.solver import LinearSolver, SolverError
from gridhedge.models.network import Network
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.offers import Offers


@dataclass(frozen=True)
class Instruction:
    """`outputs` is by asset; the others are by node."""

    outputs: Floats
    shed: Floats
    surplus: Floats


class SlotDispatch:
    """Line limits hold. Load can be shed, and output that cannot be avoided can be surplus."""

    def __init__(self, case: Case, network: Network, shedding_price: float) -> None:
        builder, offers = ProgramBuilder(), Offers([each.curve for each in case.assets])
        units, self._least = len(case.generators), offers.least
        self._outputs = builder.add_columns(len(case.assets))
        segments = builder.add_columns(len(offers.widths), offers.prices, 0, offers.widths)
        each = sparse.eye_array(len(case.assets))
        self._base_rows = builder.add_rows([(self._outputs, each), (segments, -offers.summing)])
        self._owners = units + case.der_owners
        ders, each = builder.add_columns(len(case.ders)), sparse.eye_array(len(case.ders))
        self._share_rows = builder.add_rows(
            [(self._outputs[self._owners], each), (ders, -each)], 0, 0
        )
        self._shed = builder.add_columns(network.size, shedding_price)
        self._surplus = builder.add_columns(network.size, shedding_price)
        self._sites = network.placing(case.source_buses)
        each = sparse.eye_array(network.size)
        injections = [
            (np.r_[self._outputs[:units], ders], self._sites),
            (self._shed, each),
            (self._surplus, -each),
        ]
        no_load = np.zeros((1, network.size))
        self._balance = network.add_to(builder, injections, no_load, network.limits).balance[0]
        self._units, self._solver = units, LinearSolver("a five-minute dispatch")
        self._solver.load(builder.build())

    def solve(self, least: Floats, most: Floats, load: Floats, factors: Floats) -> Instruction:
        """`least` and `most` are by asset, `load` by node, and `factors` by DER."""
        solver, base = self._solver, np.minimum(least, self._least)
        solver.set_bounds(self._outputs, least, most)
        solver.set_row_bounds(self._base_rows, base, base)
        solver.set_entries(self._share_rows, self._outputs[self._owners], factors)
        solver.set_row_bounds(self._balance, load, load)
        forced = self._sites @ np.r_[least[: self._units], least[self._owners] * factors]
        nothing = np.zeros(len(load))
        solver.set_bounds(self._shed, nothing, np.maximum(load, 0))
        solver.set_bounds(self._surplus, nothing, forced + np.maximum(-load, 0))
        if not solver.solve():
            raise SolverError("HiGHS found no five-minute dispatch, though all load may be shed.")
        values = solver.values()
        outputs = np.clip(values[self._outputs], least, most)
        return Instruction(outputs, values[self._shed], values[self._surplus])

"""The DC network in bus angles, for dispatches under a given commitment.

It is built from the lines alone, so it is independent of the shift factors that plans are found by.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.builder import ProgramBuilder
from gridhedge.models.grid import Grid

NEGLIGIBLE_MW = 1e-6

Injection = tuple[Ints, sparse.sparray | Floats]
"""Columns, period × k, and the node × k matrix that places them."""


@dataclass(frozen=True)
class Wiring:
    """Where a network stands in a program, by period. The duals of `balance` are nodal prices."""

    balance: Ints
    flows: Ints


class Network:
    """A node is a bus. With no lines, all buses are one node."""

    def __init__(self, grid: Grid) -> None:
        lines = grid.lines
        self.size = len(grid.buses) if lines else 1
        self._node = {bus: at if lines else 0 for at, bus in enumerate(grid.buses)}
        self.limits = grid.limits
        self.incidence = self.placing([line.from_bus for line in lines])
        self.incidence -= self.placing([line.to_bus for line in lines])
        reactance = np.array([line.reactance for line in lines])
        usual = np.median(abs(reactance)) if lines else 1  # keeps the coefficients near 1
        self._flow_per_angle = sparse.csr_array(self.incidence.multiply(usual / reactance).T)
        self._of_buses = self.placing(grid.buses)

    def placing(self, buses: Sequence[str]) -> sparse.csr_array:
        """Node × position in `buses`."""
        places = np.array([self._node[bus] for bus in buses], np.int64), np.arange(len(buses))
        return sparse.csr_array((np.ones(len(buses)), places), (self.size, len(buses)))

    def by_node(self, by_bus: Floats) -> Floats:
        return by_bus @ self._of_buses.T

    def by_bus(self, by_node: Floats) -> Floats:
        return by_node @ self._of_buses

    def flows(self, injected: Floats) -> Floats:
        """Period × line, from balanced injections, period × node."""
        if self.size == 1:
            return np.zeros((len(injected), 0))
        return (self._flow_per_angle[:, 1:] @ self._susceptance.solve(injected[:, 1:].T)).T

    def add_to(
        self,
        builder: ProgramBuilder,
        injections: Sequence[Injection],
        load: Floats,
        limits: Floats,
    ) -> Wiring:
        """`load` is period × node."""
        periods = len(load)
        room = np.tile(np.r_[0, np.full(self.size - 1, np.inf)], periods)
        angles = builder.add_columns(len(room), 0, -room, room)
        most = np.tile(limits, periods)
        flows = builder.add_columns(len(most), 0, -most, most)
        if len(flows):
            by_angles = (angles, each_period(self._flow_per_angle, periods))
            builder.add_rows([by_angles, (flows, -sparse.eye_array(len(flows)))], 0, 0)
        terms = [*injections, (flows, -self.incidence)]
        balance = builder.add_rows(
            [(columns.ravel(), each_period(matrix, periods)) for columns, matrix in terms],
            load.ravel(),
            load.ravel(),
        )
        return Wiring(balance.reshape(load.shape), flows.reshape(periods, len(limits)))

    @cached_property
    def _susceptance(self) -> Any:
        return splu(sparse.csc_array((self.incidence @ self._flow_per_angle)[1:, 1:]))


def each_period(matrix: sparse.sparray | Floats, periods: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(sparse.eye_array(periods), matrix, format="csr"))

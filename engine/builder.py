"""Assemble a sparse program from columns, single rows and blocks of rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.program import Program

Term = tuple[ArrayLike, ArrayLike]


class ProgramBuilder:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._row_bounds: list[Floats] = [np.zeros((2, 0))]
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._width = self._height = 0

    def add_columns(
        self,
        count: int,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        integer: ArrayLike = False,
    ) -> Ints:
        """Return the new columns' indices."""
        self._columns.append(_table(count, cost, lower, upper, integer))
        self._width += count
        return np.arange(self._width - count, self._width)

    def add_program(self, program: Program) -> Ints:
        """Add a program's columns and rows, and return the columns' indices."""
        fields = program.cost, program.lower, program.upper, program.integer
        columns = self.add_columns(len(program.cost), *fields)
        self.add_rows([(columns, program.matrix)], program.row_lower, program.row_upper)
        return columns

    def add_row(
        self,
        terms: Sequence[Term],
        lower: float = -np.inf,
        upper: float = np.inf,
    ) -> None:
        """Add one row. Each term is columns and their coefficients, or one coefficient for all."""
        for columns, values in terms:
            at = np.atleast_1d(columns)
            self._entries.append((np.full(len(at), self._height), at, _table(len(at), values)[0]))
        self._row_bounds.append(np.array([[lower], [upper]]))
        self._height += 1

    def add_rows(
        self,
        terms: Sequence[tuple[Ints, sparse.sparray | Floats]],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> Ints:
        """Return the new rows' indices. Each term is columns and the matrix to multiply them."""
        count = terms[0][1].shape[0]
        for columns, matrix in terms:
            entries = sparse.coo_array(matrix)
            self._entries.append((entries.row + self._height, columns[entries.col], entries.data))
        self._row_bounds.append(_table(count, lower, upper))
        self._height += count
        return np.arange(self._height - count, self._height)

    def build(self) -> Program:
        cost, lower, upper, integer = np.hstack(self._columns)
        row_lower, row_upper = np.hstack(self._row_bounds)
        matrix = sparse.csr_array((self._height, self._width))
        if self._entries:
            rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
            matrix = sparse.csr_array((values, (rows, columns)), matrix.shape)
            matrix.eliminate_zeros()
        return Program(cost, lower, upper, integer > 0, matrix, row_lower, row_upper)


def _table(count: int, *lines: ArrayLike) -> Floats:
    table = np.empty((len(lines), count))
    for index, line in enumerate(lines):
        table[index] = line
    return table

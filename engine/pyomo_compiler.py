"""Compile a Pyomo model, once, to sparse matrices.

Scenario data is declared as a Pyomo variable. A term `data * variable` then becomes an uncertain
coefficient or cost, and a term in `data` alone an uncertain right-hand side or bound.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from gridhedge.engine.arrays import Bools, Ints
from gridhedge.engine.program import Program, UncertainProgram

Label = tuple[str, tuple[Any, ...]]
"""A component's name and an index into it."""

_ABSENT = -1


@dataclass(frozen=True)
class CompiledModel:
    program: UncertainProgram
    column_labels: list[Label]
    row_labels: list[Label]
    _column_of: dict[int, int]

    def columns(self, variables: Iterable[Any]) -> Ints:
        return np.array([self._column_of[id(each)] for each in variables], dtype=np.int64)

    def rows_named(self, name: str) -> Bools:
        return np.array([label[0] == name for label in self.row_labels], dtype=bool)

    def matrix_of(self, expressions: Iterable[Any]) -> sparse.csr_array:
        """One row per linear expression, which has neither data nor a constant."""
        expressions = list(expressions)
        terms = _term_table(expressions, self._column_of, {})
        if (terms[:, 1] == _ABSENT).any():
            raise ValueError("a reported expression has a constant term")
        return _matrix(terms, 0, 1, (len(expressions), len(self.column_labels)))


def compile_model(model: Any, data: Iterable[Any]) -> CompiledModel:
    """`data` lists the variables that stand for a scenario's data vector, in its order."""
    data_of = {id(each): index for index, each in enumerate(data)}
    variables = [each for each in model.component_data_objects(pyo.Var) if id(each) not in data_of]
    column_of = {id(each): index for index, each in enumerate(variables)}
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    height, width, data_count = len(constraints), len(variables), len(data_of)

    costs = _term_table([objective.expr], column_of, data_of)
    if objective.sense != pyo.minimize or (costs[:, 1] == _ABSENT).any():
        raise ValueError("the objective must be minimised, and each term needs a variable")
    terms = _term_table([each.body for each in constraints], column_of, data_of)
    has_column, has_data = terms[:, 1] != _ABSENT, terms[:, 2] != _ABSENT
    constants = terms[~has_column & ~has_data]
    constant = np.bincount(constants[:, 0].astype(int), constants[:, 3], height)

    products = terms[has_column & has_data]
    places, products[:, 0] = np.unique(products[:, :2].astype(int), axis=0, return_inverse=True)
    lower, upper = _bounds((each.value,) * 2 if each.fixed else each.bounds for each in variables)
    row_lower, row_upper = _bounds((each.lb, each.ub) for each in constraints)
    base = Program(
        cost=_matrix(costs[costs[:, 2] == _ABSENT], 0, 1, (1, width)).toarray()[0],
        lower=lower,
        upper=upper,
        integer=np.array([each.is_integer() for each in variables], dtype=bool),
        matrix=_matrix(terms[has_column & ~has_data], 0, 1, (height, width)),
        row_lower=row_lower - constant,
        row_upper=row_upper - constant,
    )
    program = UncertainProgram(
        base,
        cost_change=_matrix(costs[costs[:, 2] != _ABSENT], 1, 2, (width, data_count)),
        shift=_matrix(terms[~has_column & has_data], 0, 2, (height, data_count)),
        entry_rows=places[:, 0],
        entry_columns=places[:, 1],
        entry_change=_matrix(products, 0, 2, (len(places), data_count)),
    )
    labels = [_label(each) for each in variables], [_label(each) for each in constraints]
    return CompiledModel(program, *labels, column_of)


def _term_table(
    expressions: list[Any], column_of: dict[int, int], data_of: dict[int, int]
) -> np.ndarray:
    """One line per term: expression, column, data index, coefficient."""
    table = []
    for row, expression in enumerate(expressions):
        for factors, coefficient in _terms(expression):
            columns = [column_of[id(each)] for each in factors if id(each) not in data_of]
            data = [data_of[id(each)] for each in factors if id(each) in data_of]
            if len(columns) > 1 or len(data) > 1:
                raise ValueError(f"not linear in the variables and in the data: {expression}")
            if coefficient:
                table.append((row, *(columns or [_ABSENT]), *(data or [_ABSENT]), coefficient))
    return np.array(table, dtype=float).reshape(-1, 4)


def _terms(expression: Any) -> Iterator[tuple[tuple[Any, ...], float]]:
    form = generate_standard_repn(expression, quadratic=True)
    if form.nonlinear_expr is not None:
        raise ValueError(f"not linear in the variables and in the data: {expression}")
    yield (), form.constant
    yield from zip(((each,) for each in form.linear_vars), form.linear_coefs, strict=True)
    yield from zip(form.quadratic_vars, form.quadratic_coefs, strict=True)


def _matrix(terms: np.ndarray, down: int, across: int, shape: tuple[int, int]) -> sparse.csr_array:
    places = terms[:, down].astype(np.int64), terms[:, across].astype(np.int64)
    return sparse.csr_array((terms[:, 3], places), shape)


def _bounds(pairs: Iterable[tuple[float | None, float | None]]) -> tuple[np.ndarray, np.ndarray]:
    table = np.array(list(pairs), dtype=float).reshape(-1, 2)
    lower, upper = table.T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _label(component: Any) -> Label:
    index = component.index()
    name = component.parent_component().local_name
    return name, index if isinstance(index, tuple) else (index,)

import numpy as np
import pyomo.environ as pyo
import pytest

from gridhedge.engine.pyomo_compiler import compile_model


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Binary)
    m.y = pyo.Var(["a", "b"], bounds=(None, 9))
    m.xi = pyo.Var([0, 1])
    m.mix = pyo.Constraint(expr=(2 + 3 * m.xi[0] - m.xi[1]) * m.y["a"] + m.xi[1] * m.x + 1 >= 5)
    m.cap = pyo.Constraint(["b"], rule=lambda m, k: m.y[k] <= 4 + 2 * m.xi[0])
    m.cost = pyo.Objective(expr=7 * m.x + (1 + m.xi[1]) * m.y["b"])
    return m


def test_a_scenario_changes_coefficients_bounds_and_costs():
    m = model()
    compiled = compile_model(m, m.xi.values())
    program = compiled.program.at(np.array([10.0, 100.0]))
    assert program.matrix.toarray().tolist() == [[100, -68, 0], [0, 0, 1]]
    assert program.row_lower.tolist() == [4, -np.inf]
    assert program.row_upper.tolist() == [np.inf, 24]
    assert program.cost.tolist() == [7, 0, 101]
    assert program.integer.tolist() == [True, False, False]
    assert (program.lower.tolist(), program.upper.tolist()) == ([0, -np.inf, -np.inf], [1, 9, 9])
    assert compiled.row_labels[1] == ("cap", ("b",))


@pytest.mark.parametrize(
    "term", [lambda m: m.x * m.y["a"], lambda m: m.xi[0] * m.xi[1] + m.x, lambda m: m.x**3]
)
def test_a_nonlinear_row_is_refused(term):
    m = model()
    m.bad = pyo.Constraint(expr=term(m) <= 1)
    with pytest.raises(ValueError, match="not linear"):
        compile_model(m, m.xi.values())

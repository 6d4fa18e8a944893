import math

from gridhedge.engine.progress import Step, on_standard_error


def test_the_gap_is_relative_to_the_plan_but_not_to_less_than_one():
    assert Step(1, -220, -200, 0).gap == 0.1
    assert Step(1, 0, 0.25, 0).gap == 0.25
    assert Step(1, 5, math.inf, 0).gap == math.inf


def test_plain_lines_when_not_a_terminal(capsys):
    with on_standard_error() as show:
        show("a remark")
        show(Step(1, 1200.0, math.inf, 0.26))
        show(Step(2, 1990.0, 2000.0, 1.0))
    assert capsys.readouterr() == (
        "",
        "a remark\n"
        "iteration 1  lower bound 1,200.00  best plan -  gap -  seconds 0.3\n"
        "iteration 2  lower bound 1,990.00  best plan 2,000.00  gap 0.500%  seconds 1.0\n",
    )

import math

import pytest

import khk_compile as khk
from khk_compile.passes import Then, With


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (False, 1e-10)),
        ({"atol": 0.1}, (False, 0.1)),
        ({"gate_error": 0.01}, (True, math.inf)),
        ({"gate_error": 0.01, "atol": 0.1}, (True, 0.1)),
    ],
)
def test_goal_follows_changed_options_only_inside_with(changes, expected):
    goals = []

    def record_goal(dag, context):
        goals.append((context.goal.trades_accuracy, context.goal.max_error))
        return dag

    Then(With(lambda dag, context: changes, record_goal), record_goal)(khk.FactorDAG(1))
    assert goals == [expected, (False, 1e-10)]

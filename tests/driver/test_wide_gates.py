"""`select_decomposition` picks the cheapest of equivalent forms of a wide gate."""

from itertools import cycle

import numpy as np
import pytest

from khk_compile import Block, InputError
from khk_compile.api import select_decomposition
from khk_compile.driver import wide_gates
from khk_compile.ir import Opaque, PauliRotation

CNOT = np.eye(4)[[0, 1, 3, 2]]
TOFFOLI = [Block((0, 1, 2), np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]])]  # 6 CNOTs


def create_ladder(gate_count):
    """Return `gate_count` CNOTs on consecutive pairs of qubits."""
    return [Block((index, index + 1), CNOT) for index in range(gate_count)]


@pytest.mark.parametrize(
    ("candidates", "expected"),
    [
        ([TOFFOLI, create_ladder(5)], 1),
        ([create_ladder(7), TOFFOLI], 1),
        ([TOFFOLI, create_ladder(6)], 0),
        ([create_ladder(6), TOFFOLI], 0),
        ([TOFFOLI, create_ladder(1) * 9], 1),
        ([TOFFOLI, [*create_ladder(1), Opaque((0, 1), 0)] * 9], 0),
        ([TOFFOLI, [PauliRotation((0, 1, 2), "ZZZ", 1.0)]], 1),
        ([TOFFOLI, [Opaque((0, 1, 2), 0, needs_coupling=True)]], 0),
        ([TOFFOLI, cycle(create_ladder(2))], 0),
    ],
)
def test_first_cheapest_candidate_is_selected(candidates, expected):
    assert select_decomposition(candidates) == expected


def test_recurring_gate_is_compiled_once(monkeypatch):
    candidates = [create_ladder(7), TOFFOLI]
    select_decomposition(candidates)
    monkeypatch.delattr(wide_gates, "compile_dag")
    monkeypatch.delattr(wide_gates, "compile_source")
    assert select_decomposition(candidates) == 1


def test_empty_candidates_raise_input_error():
    with pytest.raises(InputError, match="at least one"):
        select_decomposition([])

"""States and isometries, checked against Cirq's simulation of the gates."""

import re

import cirq
import networkx as nx
import numpy as np
import pytest

import khk_cirq
import khk_compile as khk
from examples import smooth_states
from khk_compile.driver.preparation import isometry_to_dag
from khk_compile.synthesis.states.disentangling import StateProblem
from khk_compile.synthesis.states.planner import RECOGNISERS
from tests import states
from tests.oracles import (
    build_line_coupling,
    compute_cirq_matrix,
    compute_distance,
    compute_phase_free_distance,
    find_used_pairs,
    sample_haar_unitary,
)
from tests.states import sample_isometry, sample_state, scramble_state

STAR = [(0, 1), (0, 2), (0, 3), (0, 4)]
INPUTS_AT_THE_ENDS = [(3, 0), (0, 1), (1, 2), (2, 4)]


def compute_error(dag, columns):
    """Return the distance of `columns` from the first columns of `dag`, as simulated by Cirq."""
    columns = np.reshape(columns, (len(columns), -1))
    if dag.num_qubits <= 5:
        return compute_distance(compute_cirq_matrix(dag)[:, : columns.shape[1]], columns)
    qubits = cirq.LineQubit.range(dag.num_qubits)
    circuit = khk_cirq.to_circuit(dag, qubits)
    actual = [
        circuit.final_state_vector(initial_state=k, qubit_order=qubits, dtype=np.complex128)
        for k in range(columns.shape[1])
    ]
    return compute_distance(np.transpose(actual), columns)


def prepare_and_check(columns, **options):
    """Prepare `columns`, check the error and the coupling, and return the circuit."""
    dag = khk.prepare(columns, **options)
    assert compute_error(dag, columns) <= options.get("atol", 1e-10)
    if coupling := options.get("coupling"):
        assert find_used_pairs(dag) <= set(map(frozenset, coupling))
    return dag


def build_embedding(function, n, m):
    """Return the isometry from `m` to `n` qubits that maps |x⟩ to |function(x)⟩."""
    return np.eye(2**n)[:, [function(x) for x in range(2**m)]]


@pytest.mark.parametrize(
    ("n", "m", "gate", "max_count"),
    [
        (4, 0, "cx", 8),
        (4, 0, "sqrt_iswap", 7),
        (6, 0, "cz", 33),
        (8, 0, "sqrt_iswap", 116),
        (10, 0, "cx", 560),
        (4, 2, "cz", 28),
        (4, 3, "cx", 47),
        (6, 1, "cx", 66),
    ],
)
def test_random_columns_on_line_are_fitted_near_lower_bound(n, m, gate, max_count):
    dag = prepare_and_check(
        sample_isometry(n, m, seed=7), gate=gate, coupling=build_line_coupling(n)
    )
    assert dag.two_qubit_count <= max_count
    assert dag.report.route == "state fits"


def test_small_brickwork_fit_tries_several_first_pairs():
    options = {"gate": "sqrt_iswap", "coupling": build_line_coupling(4)}
    assert prepare_and_check(sample_isometry(4, 0, seed=4721), **options).two_qubit_count <= 7


def test_higher_effort_lowers_isometry_gate_count():
    columns = sample_isometry(4, 2, seed=7)
    counts = [
        prepare_and_check(columns, effort=effort).two_qubit_count
        for effort in ("fast", "balanced", "best")
    ]
    assert counts == [43, 27, 26]


@pytest.mark.parametrize(
    ("n", "m", "qiskit_count"),
    [
        (1, 0, 0),
        (2, 0, 1),
        (3, 0, 4),
        (4, 0, 11),
        (7, 0, 120),
        (2, 1, 3),
        (5, 1, 56),
        (4, 2, 57),
        (4, 3, 122),
    ],
)
def test_closed_form_takes_no_more_cnots_than_qiskit(n, m, qiskit_count):
    dag = prepare_and_check(sample_isometry(n, m), effort="fast")
    assert dag.two_qubit_count <= qiskit_count
    assert "state fits" not in dag.report.route


@pytest.mark.parametrize("coupling", [build_line_coupling(5), STAR, INPUTS_AT_THE_ENDS])
@pytest.mark.parametrize(("m", "effort"), [(0, "fast"), (1, "fast"), (2, "fast"), (2, "balanced")])
def test_isometry_respects_coupling_graph(coupling, m, effort):
    prepare_and_check(sample_isometry(5, m), coupling=coupling, effort=effort)


def test_state_uses_custom_and_directed_native_gates():
    fsim = cirq.FSimGate(0.8, 0.13)
    circuit = khk_cirq.prepare(state := sample_state(4), gate=fsim)
    assert compute_distance(circuit.unitary()[:, 0], state) < 1e-10
    assert [op.gate for op in circuit.all_operations() if len(op.qubits) == 2] in (
        [fsim] * count for count in (5, 6, 7)
    )
    directed = {(1, 0): "cx", (1, 2): "cz", (3, 2): "cx"}
    gates = [f for f in prepare_and_check(state, gate=directed).factors if len(f.qubits) == 2]
    assert all(directed[gate.qubits] == gate.name for gate in gates)


def build_weighted_graph_state():
    x = states.build_bit_table(8)
    graph = nx.complete_graph(8)
    phases = sum((0.5 + k) * x[a] * x[b] for k, (a, b) in enumerate(graph.edges))
    return states.normalize_vector(np.exp(1j * (phases + np.pi * x[1] * x[3] * x[5])))


STRUCTURED = {
    "product": (np.kron(sample_state(3), states.build_ghz_state(5)), "product", 7),
    "ghz": (states.build_ghz_state(8), "stabilisers", 7),
    "cluster": (states.build_graph_state(nx.path_graph(8)), "stabilisers", 7),
    "ring": (states.build_graph_state(nx.cycle_graph(8)), "stabilisers", 8),
    "stabiliser": (states.sample_stabiliser_state(8, 5), "stabilisers", 11),
    "w": (states.build_dicke_state(8, 1), "structure", 13),
    "dicke": (states.build_dicke_state(8, 2), "windows", 30),
    "chain": (states.sample_matrix_product_state(8, 2), "windows", 13),
    "rank 2": (states.sample_low_rank_state(8, 2), "structure", 30),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_structure_is_found_on_shuffled_qubits_under_one_qubit_gates(name):
    state, method, max_count = STRUCTURED[name]
    dag = prepare_and_check(scramble_state(state, seed=3), effort="fast")
    assert dag.two_qubit_count <= max_count
    assert method in dag.report.methods


@pytest.mark.parametrize("name", ["ghz", "cluster", "w", "dicke"])
def test_structured_state_keeps_gate_count_on_line(name):
    state, _, max_count = STRUCTURED[name]
    assert (
        prepare_and_check(state, gate="cz", coupling=build_line_coupling(8)).two_qubit_count
        <= max_count
    )


def test_all_pairs_cost_no_more_than_a_line():
    state = states.build_dicke_state(8, 4)
    all_to_all, on_line = (
        prepare_and_check(state, coupling=pairs, effort="fast")
        for pairs in (None, build_line_coupling(8))
    )
    assert all_to_all.two_qubit_count <= on_line.two_qubit_count


def test_structure_that_does_not_follow_the_graph_is_routed():
    state = states.shuffle_state_qubits(states.sample_matrix_product_state(9, 2), seed=1)
    assert (
        prepare_and_check(state, coupling=build_line_coupling(9), effort="fast").two_qubit_count
        <= 70
    )
    shifted = build_embedding(lambda x: 4 * x, 4, 2) @ sample_haar_unitary(2, 0)
    assert (
        prepare_and_check(shifted, coupling=build_line_coupling(4), effort="fast").two_qubit_count
        <= 11
    )


@pytest.mark.parametrize(
    ("columns", "method", "max_count"),
    [
        (build_weighted_graph_state(), "phases", 62),
        (states.sample_sparse_state(10, 8), "sparse", 30),
        (states.shuffle_state_qubits(states.sample_low_rank_state(12, 2)), "low rank", 230),
        (
            build_embedding(lambda x: x + 16 * (x == 15) + 32 * (x % 8 == 5), 6, 4),
            "conditional states",
            22,
        ),
        (build_embedding(lambda x: 1 << x, 4, 2), "packing", 14),
        (build_embedding(lambda x: 63 * x, 6, 1), "stabilisers", 5),
        (np.kron(states.build_ghz_state(4)[:, None], sample_haar_unitary(2, 0)), "product", 6),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_recogniser_is_selected_for_its_family(columns, method, max_count):
    dag = prepare_and_check(columns, effort="fast")
    assert method in dag.report.methods
    assert dag.two_qubit_count <= max_count


def test_no_recogniser_plans_random_state():
    problem = StateProblem(sample_isometry(7), khk.Options(), 1e-10)
    assert [recogniser.name for recogniser in RECOGNISERS if recogniser.find_plans(problem)] == []


@pytest.mark.parametrize("noise", [1e-9, 1e-5])
def test_nearly_structured_state_is_rounded_only_within_atol(noise):
    state = states.normalize_vector(states.build_ghz_state(5) + noise * sample_state(5))
    assert prepare_and_check(state).two_qubit_count > 4
    assert prepare_and_check(state, atol=20 * noise).two_qubit_count == 4


def test_single_precision_state_keeps_structure_within_atol():
    state = scramble_state(states.build_dicke_state(6, 1))
    dag = khk.prepare(state.astype(np.complex64), atol=1e-6)
    assert dag.two_qubit_count == 9
    assert compute_error(dag, state) < 1e-6


def test_smooth_states_example_takes_at_most_three_gates_per_qubit(capsys):
    smooth_states.main([12], effort="fast")
    cells = re.findall(r"(\d+) \((.*?)\)", capsys.readouterr().out)
    assert [int(count) <= 36 and float(error) <= 1e-2 for count, error in cells] == [True, True]


@pytest.mark.parametrize(
    ("state", "rate"), [(sample_state(4), 0.05), (states.build_gaussian_state(8), 0.01)]
)
def test_gate_error_trades_fidelity_for_gates(state, rate):
    dag = khk.prepare(state, gate_error=rate, effort="fast")
    actual = khk_cirq.to_circuit(dag).final_state_vector(dtype=np.complex128)
    expected = abs(np.vdot(actual, state)) ** 2 * (1 - rate) ** dag.two_qubit_count
    assert dag.report.expected_fidelity == pytest.approx(expected)
    assert expected > 1.03 * (1 - rate) ** (7 if len(state) == 16 else 10)
    prepare_and_check(state, gate_error=rate, atol=1e-2, effort="fast")


def test_fixed_layout_gives_all_states_the_same_gates():
    inputs = sample_state(5), states.build_ghz_state(5), np.eye(32)[0]
    dags = [
        prepare_and_check(state, fixed_layout=True, coupling=build_line_coupling(5))
        for state in inputs
    ]
    assert len({tuple(factor.qubits for factor in dag.factors) for dag in dags}) == 1


def test_zero_time_limit_uses_closed_form():
    assert "Schmidt" in prepare_and_check(sample_state(6), time_limit=0).report.route


@pytest.mark.parametrize(
    ("name", "columns", "is_stopped"),
    [
        ("sparse", states.sample_sparse_state(9, 8)[:, None], False),
        ("sparse", states.sample_sparse_state(9, 40)[:, None], True),
        ("packing", build_embedding(lambda x: x + 64 * (x % 2), 7, 6), True),
    ],
)
def test_time_limit_stops_the_search_on_many_amplitudes(name, columns, is_stopped):
    (search,) = (recogniser.find_plans for recogniser in RECOGNISERS if recogniser.name == name)
    assert search(StateProblem(columns, khk.Options(), 1e-10)) is not None
    assert (search(StateProblem(columns, khk.Options(time_limit=0), 1e-10)) is None) == is_stopped


def test_prepare_runs_custom_passes():
    def record_method(dag, options):
        return dag.with_method("custom")

    pipeline = khk.Pipeline(lowering=[*khk.Pipeline().lowering, record_method])
    assert "custom" in prepare_and_check(sample_state(4), pipeline=pipeline).report.route


def test_sixteen_qubit_state_round_trips_through_json():
    dag = prepare_and_check(scramble_state(states.build_ghz_state(16)))
    assert dag.two_qubit_count == 15
    assert khk.FactorDAG.from_json(dag.to_json()) == dag


def test_prepare_pads_and_normalises_rows_and_columns():
    state = states.normalize_vector([1, 2j, 2, 0])
    for amplitudes in (
        [1, 2j, 2],
        [[1, 2j, 2]],
        [[1e200], [2e200j], [2e200]],
        [1e-200, 2e-200j, 2e-200],
    ):
        assert compute_error(khk.prepare(amplitudes, pad=True, normalize=True), state) < 1e-14
    assert (
        compute_error(
            khk.prepare([[2, 0], [0, 0], [0, 3]], pad=True, normalize=True), np.eye(4)[:, ::2]
        )
        < 1e-14
    )
    assert compute_error(khk.prepare([-1], pad=True), [-1, 0]) < 1e-14
    assert isometry_to_dag(sample_haar_unitary(2, 0)).counts == {"Block": 1}
    with pytest.warns(khk.RoundedInputWarning, match="norm is 0.99999"):
        khk.prepare([0.7071, 0.7071])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([1, 1], {}, "not normalised: its norm is 1.41.*normalize=True"),
        (np.ones((4, 2)) / 2, {}, "not orthonormal.*normalize=True"),
        (np.ones((4, 2)), {"normalize": True}, "not orthonormal"),
        (np.ones((4, 2)), {"normalize": True, "input_atol": 2}, "linearly dependent"),
        ([0, 0], {"normalize": True}, "the state is zero"),
        ([1, 0, 0], {}, "power of two.*pad=True"),
        (np.eye(4, 3), {}, "number of columns must be a power of two"),
        (np.eye(2, 4), {}, "transposed"),
        (np.broadcast_to(0, 2**25), {}, "25 qubits, and the limit is 24"),
        ([1, np.nan], {}, "NaN or infinity"),
        ([[1, 0], [0]], {}, "equal rows"),
        ([], {}, "the shape is"),
        ("state.npy", {}, "must be numbers"),
        ([1, 0], {"pad": 0.5}, "pad must be True or False"),
        ([1, 0], {"normalise": True}, "unknown option 'normalise'"),
        ([1, 0], {"coupling": [(0, 1)]}, "names qubit 1"),
    ],
)
def test_invalid_input_raises_error_naming_cause(columns, options, message):
    with pytest.raises(khk.InputError, match=message):
        khk.prepare(columns, **options)


def test_cirq_prepare_accepts_device_and_preparation_channel():
    import cirq_google

    state = states.build_dicke_state(4, 1)
    circuit = khk_cirq.prepare(state, device=cirq_google.Sycamore, effort="fast")
    cirq_google.Sycamore.validate_circuit(circuit)
    assert compute_phase_free_distance(circuit.unitary()[:, 0], state) < 1e-10
    qubits = cirq.LineQubit.range(3)[::-1]
    circuit = khk_cirq.prepare(cirq.StatePreparationChannel(state := sample_state(3)).on(*qubits))
    assert compute_distance(circuit.unitary(qubits)[:, 0], state) < 1e-10

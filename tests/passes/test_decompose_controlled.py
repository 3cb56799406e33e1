"""Each decomposition of a `Controlled` is right for every state of the borrowed qubits."""

import json
from functools import reduce

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import khk_compile as khk
from khk_compile import Block, FactorDAG, InputError, Options, Parameter
from khk_compile.api import compile_dag, raise_to_power
from khk_compile.ir import Controlled, Evolution, Opaque, PauliRotation
from khk_compile.ir.pauli_rotation import make_phase
from khk_compile.synthesis.controlled import primitives
from khk_compile.synthesis.controlled.lowering import estimate_cnots

FAST = Options(gate="cz", effort="fast")
PAULIS = {"I": np.eye(2), "X": np.eye(2)[::-1], "Y": np.array([[0, -1j], [1j, 0]])}
PAULIS["Z"] = np.diag([1.0, -1.0])
X = PAULIS["X"]
H = (X + PAULIS["Z"]) / np.sqrt(2)
SWAP = np.eye(4)[[0, 2, 1, 3]]


def build_word(word):
    return reduce(np.kron, [PAULIS[pauli] for pauli in word])


def flip(controls, target, values=None, **keywords):
    return Controlled(Block((target,), X), controls, values, **keywords)


def simulate(factors, state):
    """Apply `factors` to the tensor `state`, without the simulator of the package."""
    for factor in factors:
        if isinstance(factor, Controlled):
            values = dict(zip(factor.controls, factor.control_values, strict=True))
            active = tuple(values.get(axis, slice(None)) for axis in range(state.ndim))
            changed = simulate(factor.body, state)
            state = state.copy()
            state[active] = changed[active]
            continue
        width = len(factor.qubits)
        tensor = factor.unitary().reshape([2] * 2 * width)
        product = np.tensordot(tensor, state, (range(width, 2 * width), factor.qubits))
        state = np.moveaxis(product, range(width), factor.qubits)
    return state


def sample_state(num_qubits, clean_qubits=()):
    state = np.random.default_rng(0).normal(size=[2] * num_qubits + [2]) @ [1, 1j]
    for qubit in clean_qubits:
        np.moveaxis(state, qubit, 0)[1] = 0
    return state / np.linalg.norm(state)


def compile_and_check(num_qubits, factors, clean=(), options=FAST, atol=1e-10):
    """Compile `factors`, compare them on a random state, and return the gate count."""
    circuit = compile_dag(FactorDAG(num_qubits, factors), options, clean_ancillas=clean).dag
    assert "controlled gates" in circuit.report.methods
    state = sample_state(num_qubits, clean)
    assert np.linalg.norm(circuit.apply(state.ravel()) - simulate(factors, state).ravel()) < atol
    return circuit.two_qubit_count


def simulate_sparsely(factors, bits):
    """Return the amplitudes, by basis state, that `factors` make of the basis state `bits`."""
    amplitudes = {tuple(bits): 1.0}
    for factor in factors:
        matrix = factor.unitary()
        width = len(factor.qubits)
        updated = {}
        for state, amplitude in amplitudes.items():
            column = matrix[:, int("".join(str(state[q]) for q in factor.qubits), 2)]
            for row in np.flatnonzero(column).tolist():
                new_state = list(state)
                for position, qubit in enumerate(factor.qubits):
                    new_state[qubit] = row >> (width - 1 - position) & 1
                key = tuple(new_state)
                updated[key] = updated.get(key, 0) + amplitude * column[row]
        amplitudes = {state: value for state, value in updated.items() if abs(value) > 1e-13}
    return amplitudes


@pytest.mark.parametrize("is_shallow", [False, True])
@pytest.mark.parametrize(
    ("count", "clean_count", "borrowed_count"),
    [
        *((count, 0, 0) for count in (1, 2, 3, 4, 5, 6, 7, 9, 12)),
        *((9, clean, borrowed) for clean, borrowed in [(1, 0), (2, 0), (0, 1), (0, 3)]),
        (7, 5, 0),
    ],
)
def test_primitives_are_exact_on_a_random_state(count, clean_count, borrowed_count, is_shallow):
    width = count + 1 + clean_count + borrowed_count
    clean = range(count + 1, count + 1 + clean_count)
    ancillas = primitives.Ancillas(clean, range(count + 1, width), is_shallow)
    values = np.random.default_rng(count).integers(2, size=count + 1).tolist()
    controls = list(enumerate(values))
    state = sample_state(width, clean)
    rotation = Controlled(PauliRotation((count,), "Z", 0.7), range(count), values[:-1])
    cases = [(primitives.build_rotation(controls[:-1], count, 0.7, ancillas), rotation)]
    for angle in (np.pi, 0.4):
        phase = Controlled(make_phase(angle), range(count + 1), values)
        cases.append((primitives.build_phase(controls, angle, ancillas), phase))
    for gates, expected in cases:
        assert np.linalg.norm(simulate(gates, state) - simulate([expected], state)) < 1e-13


@pytest.mark.parametrize(
    ("count", "clean_count", "borrowed_count", "is_shallow", "max_cnots"),
    [
        (40, 1, 0, False, 6 * 40 - 6),
        (40, 1, 0, True, 6 * 40 - 6),
        (40, 38, 0, True, 6 * 40 - 6),
        (40, 0, 1, True, 12 * 40 - 40),
        (40, 0, 4, False, 12 * 40 - 64),
        (24, 0, 0, False, 1000),
        pytest.param(60, 0, 0, False, 4400, marks=pytest.mark.slow),
        pytest.param(60, 0, 0, True, 4704, marks=pytest.mark.slow),  # Qiskit takes 7,694
    ],
)
def test_wide_z_is_exact_on_classical_inputs(
    count, clean_count, borrowed_count, is_shallow, max_cnots
):
    rng = np.random.default_rng(count)
    width = count + 1 + clean_count + borrowed_count
    values = rng.integers(2, size=count + 1).tolist()
    ancillas = primitives.Ancillas(range(count + 1, width)[:clean_count], range(count + 1, width))
    gates = primitives.build_phase(
        list(enumerate(values)), np.pi, ancillas._replace(is_shallow=is_shallow)
    )
    assert estimate_cnots(gates) <= max_cnots
    for wrong_qubits in ([], [0], [3], [count // 2], [count], [1, count - 1]):
        bits = [value ^ (qubit in wrong_qubits) for qubit, value in enumerate(values)]
        bits += [0] * clean_count + rng.integers(2, size=borrowed_count).tolist()
        expected = {tuple(bits): 1 if wrong_qubits else -1}
        assert simulate_sparsely(gates, bits) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("width", "clean", "max_count"), [(9, (), 134), (10, (), 56), (10, (9,), 42), (12, (), 52)]
)
def test_flip_uses_the_qubits_that_the_circuit_has(width, clean, max_count):
    gate = flip(range(8), 8, [1, 0, 1, 1, 0, 0, 1, 1])
    assert compile_and_check(width, [gate], clean) <= max_count


BODIES = {
    "generic": [Block((5,), unitary_group.rvs(2, random_state=1))],
    "phase": [make_phase(0.3)],
    "minus one": [make_phase(np.pi)],
    "word": [Block((q,), PAULIS[p]) for q, p in zip((5, 6, 7), "XYZ", strict=True)],
    "tensor product": [Block((7, 5, 6), 1j * build_word("YXZ"))],
    "rotation": [PauliRotation((5, 6, 7), "XIY", 0.9)],
    "swap": [Block((5, 7), SWAP)],
    "hop": [Block((6, 5), expm(0.4j * (build_word("XX") + build_word("YY"))))],
    "pair": [Block((6, 5), unitary_group.rvs(4, random_state=2))],
    "diagonal": [Block((5, 6, 7), np.diag(np.exp(1j * np.arange(8) ** 2)))],
    "nested": [Block((6,), H), flip([6], 7, [0]), flip([7, 5], 6), Block((6,), H)],
}


@pytest.mark.parametrize(
    ("count", "clean"),
    [
        (5, ()),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(1, ()), (2, ()), (5, (8,)), (5, (8, 9))]
        ),
    ],
)
@pytest.mark.parametrize("name", BODIES)
def test_body_is_exact(name, count, clean):
    gate = Controlled(BODIES[name], range(count), [0, 1, 1, 0, 1][:count])
    compile_and_check(8 + len(clean), [gate], clean)


def test_only_the_middle_of_a_conjugation_is_controlled():
    prefix = [Block((q, q + 1), unitary_group.rvs(4, random_state=q)) for q in (6, 7)]
    body = [*prefix, PauliRotation((8,), "Z", 0.3), *raise_to_power(prefix, -1)]
    assert compile_and_check(9, [Controlled(body, range(6))]) <= 28 + 4 * 3


def test_undone_flip_is_right_only_up_to_a_diagonal():
    gate = flip(range(6), 6)
    assert compile_and_check(8, [gate, flip([6], 7), gate]) <= 2 * 20 + 1
    for qubit in (0, 6):  # a Hadamard gate on one of its qubits would expose the diagonal
        compile_and_check(7, [gate, Block((qubit,), H), gate])


@pytest.mark.parametrize(("clean", "max_count"), [((), 4 * 16 + 14), ((6, 7, 8), 4 * 16 + 14)])
def test_table_shares_the_work_on_its_address(clean, max_count):
    rng = np.random.default_rng(0)
    entries = [
        Controlled([Block((q,), PAULIS[rng.choice(list("XYZ"))]) for q in (4, 5)], range(4), bits)
        for bits in np.ndindex(2, 2, 2, 2)
    ]
    assert compile_and_check(6 + len(clean), entries, clean) <= max_count


def test_clean_ancillas_give_unary_iteration():
    entries = [
        Controlled(PauliRotation((4, 5), word, np.sin(k * k)), range(4), bits)
        for k, bits in enumerate(np.ndindex(2, 2, 2, 2), start=1)
        for word in [("XZ", "YY", "ZY")[k % 3]]
    ]
    assert compile_and_check(9, entries, (6, 7, 8)) <= 16 * (7 + 4)


@pytest.mark.parametrize(
    "seed", [2, 3, 5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 16))]
)
def test_random_reversible_circuit_is_exact(seed):
    """Repeat a few gates, so that they form runs, undone pairs and pairs that cross."""
    rng = np.random.default_rng(seed)
    pool = [Block((int(rng.integers(7)),), matrix) for matrix in (X, X, H, np.diag([1, 1j]))]
    for _ in range(5):
        target, *controls = rng.permutation(7)[: rng.integers(2, 6)].tolist()
        pool += [flip(sorted(controls), target, rng.random(len(controls)) < 0.8)] * 2
    prefix, middle = ([pool[k] for k in rng.integers(len(pool), size=n)] for n in (4, 5))
    factors = [*prefix, *middle, *prefix[::-1]]
    compile_and_check(9, [*factors, Controlled(factors, [7])], (8, 6, 5)[: seed % 4])


def test_shared_phase_stays_before_a_gate_on_its_control():
    gates = [Controlled(BODIES["generic"], controls) for controls in ([0, 1, 2], [0, 1, 3])]
    compile_and_check(6, [gates[1], gates[0], Block((2,), H), gates[1]])


def test_known_zero_qubits_are_clean():
    hadamards = [Block((qubit,), H) for qubit in range(9)]
    gate = flip(range(8), 8)
    barrier = Opaque(tuple(range(10)), 0, basis="I")
    reset = Opaque((9,), 0, basis="0")

    def count_gates(factors, **keywords):
        return compile_dag(FactorDAG(10, [*hadamards, *factors]), FAST, **keywords).dag.counts["cz"]

    assert count_gates([barrier, gate], from_zero=True) <= 42
    assert count_gates([reset, gate]) <= 42
    assert count_gates([flip(range(8), 8, clean_ancillas=[9])]) <= 42
    assert count_gates([Opaque((9,), 0), gate], clean_ancillas=[9]) > 42


def test_measured_qubit_is_not_borrowed():
    dag = FactorDAG(8, [Opaque((7,), 0, bits=(0,), basis="Z"), flip(range(6), 6)])
    factors = compile_dag(dag, FAST).dag.factors
    assert [type(factor) for factor in factors if 7 in factor.qubits] == [Opaque]


def test_fixed_layout_borrows_only_connected_qubits():
    graph = nx.union(nx.path_graph(7), nx.path_graph([7, 8]))
    options = Options(gate="cz", effort="fast", coupling=graph)
    compile_and_check(9, [flip(range(6), 6)], options=options)


def test_counted_ancillas_are_appended_and_placed():
    options = Options(gate="cz", effort="fast", coupling=nx.path_graph(9))
    dag = FactorDAG(5, [flip(range(4), 4)])
    compiled = compile_dag(dag, options, clean_ancillas=2, initial_map=[4, 5, 6, 7, 8])
    assert compiled.initial == compiled.final == (4, 5, 6, 7, 8, 3, 2)
    state = sample_state(9, (2, 3))
    expected = simulate([flip(range(4, 8), 8)], state)
    assert np.linalg.norm(compiled.dag.apply(state.ravel()) - expected.ravel()) < 1e-10


@pytest.mark.parametrize("count", [1, 5])
def test_parameters_are_bound_before_or_after_compiling(count):
    t = Parameter("t")
    body = [PauliRotation((5, 6), "XY", 2 * t + 0.1), make_phase(t), PauliRotation((5,), "Z", -t)]
    dag = FactorDAG(7, [Controlled(body, range(count))])
    assert dag.parameters == ("t",)
    state = sample_state(7)
    matrix = np.exp(0.4j) * expm(0.2j * build_word("ZI")) @ expm(-0.45j * build_word("XY"))
    expected = simulate([Controlled(Block((5, 6), matrix), range(count))], state).ravel()
    for circuit in (dag, compile_dag(dag, FAST).dag):
        assert np.linalg.norm(circuit.bind({"t": 0.4}).apply(state.ravel()) - expected) < 1e-10


ISING = {"ZZI": 1.0, "IZZ": 0.8, "XII": 0.7, "IXI": 0.5, "IIX": 0.6, "III": 0.3}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("terms", [{"ZZI": 1.0, "XXX": 0.4}, ISING, ISING | {"ZII": 0.4}])
def test_controlled_evolution_is_within_atol(terms, count):
    gate = Controlled(Evolution((3, 4, 5), terms, 0.6), range(count), [0, 1, 1][:count])
    options = Options(gate="cz", effort="fast", atol=1e-3)
    compile_and_check(6, [gate], options=options, atol=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_inverse_undoes_a_controlled_product_formula(order):
    evolution = Evolution((1, 2, 3), ISING | {"XYZ": 0.3}, 0.6, 2, order)
    forward = Controlled(raise_to_power([evolution], 2), [0])
    backward = Controlled(raise_to_power([evolution], -1), [0])
    circuit = compile_dag(FactorDAG(4, [forward, backward, backward]), FAST).dag
    assert np.abs(circuit.unitary() - np.eye(16)).max() < 1e-10


def test_json_round_trips_nested_bodies():
    inner = Controlled(PauliRotation((0,), "Y", Parameter("t")), [3], clean_ancillas=[4])
    body = FactorDAG(5, [inner, Evolution((0, 1), {"XX": 1.0}, 0.2), Block((1,), H)], phase=0.3)
    dag = FactorDAG(5, [Controlled(body, [2], [0]), flip([0, 1], 2), flip([1, 2], 4)])
    text = dag.to_json()
    assert json.loads(text)["version"] == 4
    assert FactorDAG.from_json(text) == dag
    for old, new in [('"control_values":[0]', '"control_values":[2]'), ('count":1', 'count":9')]:
        with pytest.raises(InputError):
            FactorDAG.from_json(text.replace(old, new))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Block((0,), X), [0]), "repeated"),
        ((Block((0,), X), []), "control values"),
        ((Block((0,), X), [1, 2], [1]), "control_values"),
        ((Block((0,), X), 1), "sequences"),
        ((Opaque((0,), 0), [1]), "unitary"),
        ((X, [1]), "body"),
        ((Block((0,), 2 * X), [1]), "not unitary"),
    ],
)
def test_invalid_controlled_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        FactorDAG(3, [Controlled(*arguments)])


@pytest.mark.parametrize("clean_ancillas", [-1, 1.5, ["a"], None])
def test_invalid_clean_ancillas_are_refused(clean_ancillas):
    with pytest.raises(InputError, match="clean_ancillas"):
        khk.api.compile_dag(FactorDAG(1), clean_ancillas=clean_ancillas)

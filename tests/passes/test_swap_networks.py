"""Swap networks, against the product of the user's own terms and against OpenFermion."""

from itertools import combinations

import cirq
import networkx as nx
import numpy as np
import openfermion
import pytest
from scipy.linalg import expm

import khk_cirq
import khk_compile as khk
from khk_compile.ir import Evolution, Opaque
from khk_compile.passes import ExpandEvolutions
from khk_compile.synthesis.evolution.product_formulas import ProductFormula
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.synthesis.fermions.models import read_fermion_model
from khk_compile.synthesis.fermions.networks import NetworkCosts
from khk_compile.synthesis.fermions.swap_search import find_swap_network
from tests.circuits import compute_routing_error, count_two_qubit_gates, simulate_dag
from tests.fermions import build_hubbard_terms, build_lattice, list_neel_modes
from tests.oracles import compute_dag_error, sample_haar_unitary
from tests.pauli_sums import compute_exact_evolution

NETWORK_PIPELINE = khk.Pipeline().without("repeat_sweeps", ExpandEvolutions)
SLOW = pytest.mark.slow
FLIP = np.array([[0, 1], [1, 0]])
COUPLINGS = [None, build_lattice(3, 3), nx.path_graph(8), build_lattice(2, 5), nx.cycle_graph(9)]


def sample_model(rng, mode_count=7):
    """Return random hops, pairings and densities, on one to three lines in a random qubit order."""
    line_indices = rng.integers(rng.integers(1, 4), size=mode_count)
    line_indices[[0, 2, 3]] = 0
    terms = {f"{mode}^ {mode}": rng.normal() for mode in range(mode_count)}
    for a, b in combinations(range(mode_count), 2):
        if line_indices[a] == line_indices[b] and (
            rng.random() < 0.5 or (a, b) in [(0, 2), (0, 3)]
        ):
            hopping = rng.normal() + 1j * rng.normal() * (rng.random() < 0.4)
            terms |= {f"{a}^ {b}": hopping, f"{b}^ {a}": hopping.conjugate()}
            if rng.random() < 0.2:
                terms |= {f"{a}^ {b}^": 0.3 + 0.2j, f"{b} {a}": 0.3 - 0.2j}
        if rng.random() < 0.25:
            terms[f"{a}^ {a} {b}^ {b}"] = rng.normal()
    order = rng.permutation(mode_count) if rng.random() < 0.5 else range(mode_count)
    words = khk.PauliSum.from_fermions(terms).items()
    return {"".join(word[m] for m in order): value for word, value in words if word.strip("I")}


def list_rotations(terms, words, time, steps, order):
    """Return the rotations of Suzuki's formula, with its first sweep in the order of `words`."""
    assert sorted(words) == sorted(terms)
    fractions = ProductFormula.build_suzuki(order).time_fractions
    return [
        khk.ir.PauliRotation(range(len(word)), word, 2 * terms[word] * time / steps * fraction)
        for _ in range(steps)
        for index, fraction in enumerate(fractions)
        for word in words[:: -1 if index % 2 else 1]
    ]


def check_random_circuit(seed):
    """Compile a random circuit under random options, and compare it with its product formula."""
    rng = np.random.default_rng(seed)
    terms = sample_model(rng)
    n = 7
    steps, order = [(1, 1), (3, 1), (1, 2), (2, 2), (1, 4)][rng.integers(5)]
    from_zero, measurements_only, is_free, has_gates, is_repeated = rng.random(5) < 0.5
    head = [khk.Block((q,), FLIP) for q in range(n) if rng.random() < 0.5]
    if has_gates:
        head += [khk.Block((1,), sample_haar_unitary(1, rng))]
        head += [khk.Block((0, 4), sample_haar_unitary(2, rng))] * int(is_repeated)
    tail = [khk.Block((2,), sample_haar_unitary(1, rng) if rng.random() < 0.3 else FLIP)]
    times = [1.7, -0.9][: 1 + is_repeated]
    evolutions = [Evolution(tuple(range(n)), terms, time, steps, order) for time in times]
    options = khk.Options(
        gate=["cz", "sqrt_iswap", "iswap"][rng.integers(3)],
        coupling=COUPLINGS[rng.integers(len(COUPLINGS))],
        effort="fast",
    )
    result = khk.api.compile_dag(
        khk.FactorDAG(n, [*head, *evolutions, *tail]),
        options,
        NETWORK_PIPELINE,
        placement="free" if is_free else "fixed",
        from_zero=bool(from_zero),
        measurements_only=bool(measurements_only),
    )
    assert "swap network" in result.dag.report.methods
    words = result.dag.report.term_order[: len(terms)]
    rotations = [r for time in times for r in list_rotations(terms, words, time, steps, order)]
    expected = khk.FactorDAG(n, [*head, *rotations, *tail])
    if not measurements_only:
        assert compute_routing_error(expected, result, from_zero=from_zero) < 1e-10
        return
    state = np.eye(2**n)[0] if from_zero else sample_haar_unitary(n, rng)[0]
    width = result.dag.num_qubits
    axis_nodes = [*result.initial, *sorted({*range(width)} - {*result.initial})]
    padded = np.kron(state, np.eye(2 ** (width - n))[0]).reshape((2,) * width)
    output = np.abs(simulate_dag(result.dag, padded, axis_nodes, ())) ** 2
    output = np.moveaxis(output, [*map(axis_nodes.index, result.final)], range(n))
    probabilities = output.reshape(2**n, -1).sum(axis=1)
    assert np.abs(probabilities - np.abs(expected.apply(state + 0j)) ** 2).max() < 1e-11


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(s, marks=SLOW) for s in range(5, 35))])
def test_random_circuit_equals_its_product_formula(seed):
    check_random_circuit(seed)


@pytest.mark.parametrize("coupling", [None, pytest.param(build_lattice(2, 4), marks=SLOW)])
def test_loops_match_openfermion_at_a_long_time(coupling):
    """A wrong sign on a loop of hops would change the matrix by about 2."""
    operator = openfermion.fermi_hubbard(2, 2, 1.0, 4.0, 0.3, periodic=False)
    operator += openfermion.FermionOperator("0.4j [0^ 6] - 0.4j [6^ 0]")
    expected = expm(-3j * openfermion.get_sparse_operator(operator).toarray())
    dag = khk.evolve(operator, 3, atol=0.05, coupling=coupling, pipeline=NETWORK_PIPELINE)
    assert "swap network" in dag.report.methods
    error = np.linalg.norm(dag.unitary() - expected, 2)
    assert error == pytest.approx(dag.report.error, rel=1e-6)
    assert error <= dag.report.approximation * (1 + 1e-6) <= 0.05


@SLOW
def test_requested_fidelity_is_met():
    terms = khk.PauliSum.from_fermions(build_hubbard_terms(nx.cycle_graph(5), seed=3))
    dag = khk.evolve(terms, 1.5, min_fidelity=0.99, pipeline=NETWORK_PIPELINE)
    assert "swap network" in dag.report.methods
    overlap = np.vdot(compute_exact_evolution(terms, 1.5), dag.unitary()) / 2**10
    assert 0.99 <= abs(overlap) ** 2 < 0.9999


def test_symbolic_time_gives_the_circuit_of_each_value():
    terms = khk.PauliSum.from_fermions(build_hubbard_terms(nx.cycle_graph(3), seed=1))
    keywords = {"steps": 2, "effort": "fast", "pipeline": NETWORK_PIPELINE}
    symbolic = khk.evolve(terms, khk.Parameter("t"), **keywords)
    assert "swap network" in symbolic.report.methods
    expected = khk.evolve(terms, 0.9, **keywords).unitary()
    assert compute_dag_error(symbolic.bind({"t": 0.9}), expected) < 1e-11


@pytest.mark.parametrize(
    ("shape", "is_interleaved", "max_count"),
    [
        ((8, 1), True, 160),
        pytest.param((4, 4), False, 850, marks=SLOW),
        pytest.param((6, 6), True, 2700, marks=SLOW),
    ],
)
def test_hubbard_model_on_willow(shape, is_interleaved, max_count):
    lattice = build_lattice(*shape)
    terms = khk.PauliSum.from_fermions(build_hubbard_terms(lattice, is_interleaved))
    qubits = cirq.LineQubit.range(terms.num_qubits)
    circuit = cirq.Circuit(
        [cirq.X(qubits[mode]) for mode in list_neel_modes(lattice, is_interleaved)],
        khk_cirq.Evolution(terms, 0.6, steps=3),
        cirq.measure(*qubits, key="occupations"),
    )
    routed = khk_cirq.route_circuit(circuit, "willow_pink", from_zero=True, measurements_only=True)
    assert "swap network" in routed.report.methods
    assert count_two_qubit_gates(routed.circuit) <= max_count


def test_measurements_follow_the_modes():
    lattice = nx.cycle_graph(4)
    terms = dict(khk.PauliSum.from_fermions(build_hubbard_terms(lattice, seed=2)))
    del terms["I" * 8]
    flips = [khk.Block((mode,), FLIP) for mode in list_neel_modes(lattice)]
    measurements = [Opaque((qubit,), qubit, basis="Z") for qubit in range(8)]
    source = khk.FactorDAG(8, [*flips, Evolution(tuple(range(8)), terms, 2, 3, 1), *measurements])
    options = khk.Options(coupling=build_lattice(2, 4), effort="fast")
    dag = khk.api.compile_dag(source, options, from_zero=True, measurements_only=True).dag
    assert "swap network" in dag.report.methods
    nodes = {f.label: f.qubits[0] for f in dag.factors if isinstance(f, Opaque)}
    gates = khk.FactorDAG(8, [f for f in dag.factors if not isinstance(f, Opaque)])
    actual = gates.apply(np.eye(256)[0]).reshape((2,) * 8).transpose([*map(nodes.get, range(8))])
    rotations = list_rotations(terms, dag.report.term_order, 2, 3, 1)
    expected = khk.FactorDAG(8, [*flips, *rotations]).apply(np.eye(256)[0])
    assert np.abs(np.abs(actual.ravel()) - np.abs(expected)).max() < 1e-11


@pytest.mark.parametrize(
    "terms",
    [
        {"XZXI": 1, "YZYI": 1, "IXIX": 1, "XXII": 1, "IIXX": 1, "IXXI": 1, "ZIIZ": 1},  # no string
        {"XZXI": 1, "IXZX": 1, "XXYY": 1, "ZZII": 1},  # a double excitation
        {"XZXI": 1, "IXZX": 1, "IXII": 1, "ZZII": 1},  # an odd term
        {"XXII": 1, "IYYI": 1, "IIXX": 1, "IZZI": 1},  # a spin chain
    ],
)
def test_other_sums_are_not_read_as_fermions(terms):
    assert read_fermion_model(Terms.from_evolution(Evolution((0, 1, 2, 3), terms, 1))) is None


@pytest.mark.parametrize(
    ("graph", "max_gates", "max_layers"),
    [
        (build_lattice(5, 5), 60, 6),
        (nx.cycle_graph(12), 16, 3),
        (nx.complete_graph(8), 28, 8),
        (nx.balanced_tree(3, 2), 20, 8),
    ],
)
def test_search_serves_each_bond_once(graph, max_gates, max_layers):
    start = tuple(np.random.default_rng(0).permutation(len(graph)).tolist())
    costs = NetworkCosts(bond_gates=2, swap_gates=2, idle_cost=0.1, is_closed=False)
    network = find_swap_network(tuple(graph.edges), start, True, costs, "fast", np.inf)
    orders = network.list_positions(len(network.layers)).argsort(axis=1)
    bonds = [
        sorted(order[gate.position : gate.position + 2])
        for order, layer in zip(orders.tolist(), network.layers, strict=False)
        for gate in layer
        if gate.has_terms
    ]
    assert sorted(bonds) == sorted(map(sorted, graph.edges))
    assert sum(map(len, network.layers)) <= max_gates
    assert len(network.layers) <= max_layers

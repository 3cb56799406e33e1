"""One rotation about each term of a Hamiltonian, against pytket, Rustiq and Symphony.

Usage: python -m benchmarks.networks [HAMILTONIAN_FILE...]
"""

import sys
from functools import partial
from itertools import combinations
from pathlib import Path
from statistics import geometric_mean

import networkx as nx
import numpy as np
import pennylane as qml
import qiskit
from qiskit.synthesis import synth_pauli_network_rustiq

import khk_compile as khk
from benchmarks.circuits import (
    SYCAMORE,
    WILLOW,
    build_trotter_circuit,
    compile_with_cirq,
    transpile_to_cz,
    unroll_circuit,
)
from benchmarks.common import (
    SEED,
    format_comparison,
    get_peak_gigabytes,
    measure_median_times,
    print_table,
    run_in_new_process,
    time_call,
)
from khk_compile.api import compile_dag
from khk_compile.ir import Evolution
from tests.pauli_sums import (
    build_graph_terms,
    build_pauli_word,
    build_rotation_dag,
    sample_dense_terms,
)

COUPLINGS = {"all pairs": None, "willow_pink": WILLOW}
STEP_DURATION = 0.2  # the step duration in `build_trotter_circuit`
MAX_CIRQ_TERMS = 400  # Cirq's router takes minutes on more terms


def list_pauli_words(operator, n):
    """Return the Pauli words of a PennyLane `operator` on `n` qubits, as strings."""
    wire_map = dict(enumerate(range(n)))
    return [
        qml.pauli.pauli_word_to_string(term.operation(), wire_map) for term in operator.pauli_rep
    ]


def encode_fermion_terms(mode_count, products, mapping):
    """Return the Pauli words that `mapping` gives for each of `products` plus its adjoint.

    A product is a pair: the modes of its creation operators, and those of its annihilation
    operators.
    """
    words = []
    for created, annihilated in products:
        product = qml.fermi.from_string(
            " ".join([f"{m}+" for m in created] + [f"{m}-" for m in annihilated])
        )
        operator = mapping(product + product.adjoint(), mode_count)
        words += list_pauli_words(qml.simplify(operator), mode_count)
    return words


def create_word_lists():
    """Return the Pauli words of each benchmark Hamiltonian, by name."""

    def apply_jordan_wigner(operator, _):
        return qml.jordan_wigner(operator)

    def list_excitations(electron_count, mode_count):
        singles, doubles = qml.qchem.excitations(electron_count, mode_count)
        return [(e[len(e) // 2 :], e[: len(e) // 2]) for e in singles + doubles]

    def list_h4_words(mapping):
        coordinates = np.outer(range(4), [0, 0, 1.7])
        hamiltonian, n = qml.qchem.molecular_hamiltonian(["H"] * 4, coordinates, mapping=mapping)
        return list_pauli_words(hamiltonian, n)

    rng = np.random.default_rng(SEED)
    ladder = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 5))
    hubbard_terms = [([2 * a + s], [2 * b + s]) for a, b in ladder.edges for s in (0, 1)]
    hubbard_terms += [([2 * a, 2 * a + 1], [2 * a + 1, 2 * a]) for a in ladder]
    clauses = [rng.permutation(20)[:3].tolist() for _ in range(40)]
    subsets = [s for clause in clauses for k in (1, 2, 3) for s in combinations(clause, k)]
    square_lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 6))
    return {
        "H4, Jordan-Wigner": list_h4_words("jordan_wigner"),
        "H4, Bravyi-Kitaev": list_h4_words("bravyi_kitaev"),
        "excitations, Jordan-Wigner": encode_fermion_terms(
            12, list_excitations(4, 12), apply_jordan_wigner
        ),
        "excitations, parity": encode_fermion_terms(
            10, list_excitations(4, 10), qml.parity_transform
        ),
        "Hubbard ladder": encode_fermion_terms(20, hubbard_terms, apply_jordan_wigner),
        "Heisenberg lattice": [*build_graph_terms(square_lattice, ["XX", "YY", "ZZ"])],
        "MaxCut": [*build_graph_terms(nx.random_regular_graph(4, 30, seed=SEED), ["ZZ"])],
        "Max-3-SAT": [build_pauli_word(20, dict.fromkeys(subset, "Z")) for subset in subsets],
        "random words": [*sample_dense_terms(12, 100, SEED)],
    }


def assign_random_angles(words):
    """Return a seeded random angle for each distinct word in `words`, except the identity."""
    distinct_words = [w for w in dict.fromkeys(words) if w.strip("I")]
    angles = np.random.default_rng(SEED).uniform(0.1, 0.7, len(distinct_words))
    return dict(zip(distinct_words, angles.tolist(), strict=True))


def count_qubits(terms):
    return len(next(iter(terms)))


def build_evolution_dag(terms):
    """Return a DAG with one first-order step of `terms`, which the compiler may reorder."""
    n = count_qubits(terms)
    return khk.FactorDAG(n, [Evolution(tuple(range(n)), khk.PauliSum(terms), 1.0, 1, 1)])


def compile_with_khk(source, graph=None, **options):
    """Return the DAG `source` compiled for `graph`, to CZ unless `options` name another gate."""
    options = khk.Options(**{"gate": "cz", "coupling": graph} | options)
    return compile_dag(source, options, placement="free").dag


def compile_with_pytket(terms):
    """Return the seconds of `GreedyPauliSimp` on `terms`, and its result as a Qiskit circuit."""
    from pytket import Circuit, OpType, passes, qasm
    from pytket.circuit import PauliExpBox
    from pytket.pauli import Pauli

    circuit = Circuit(count_qubits(terms))
    for pauli_word, angle in terms.items():
        support = [qubit for qubit, pauli in enumerate(pauli_word) if pauli != "I"]
        box = PauliExpBox([getattr(Pauli, pauli_word[p]) for p in support], 2 * angle / np.pi)
        circuit.add_gate(box, support)
    seconds, _ = time_call(passes.GreedyPauliSimp().apply, circuit)
    passes.AutoRebase({OpType.CX, OpType.U3}).apply(circuit)
    qasm_text = qasm.circuit_to_qasm_str(circuit)
    return seconds, qiskit.QuantumCircuit.from_qasm_str(qasm_text)


def compile_with_rustiq(terms, is_ordered):
    """Return Rustiq's circuit for `terms`, which keeps their order if `is_ordered`."""
    sparse_terms = []
    for pauli_word, angle in terms.items():
        support = [qubit for qubit, pauli in enumerate(pauli_word) if pauli != "I"]
        sparse_terms.append((pauli_word.replace("I", ""), support, 2 * angle))
    return synth_pauli_network_rustiq(count_qubits(terms), sparse_terms, preserve_order=is_ordered)


def compile_with_symphony(terms):
    """Return Symphony's circuit for `terms`, which may reorder them."""
    from phoenix.compiler import compile_hamiltonian_simulation
    from phoenix.hamiltonian import Hamiltonian

    reversed_words = [pauli_word[::-1] for pauli_word in terms]
    return compile_hamiltonian_simulation(Hamiltonian(reversed_words, list(terms.values())))


def build_cnot_ladders(terms):
    """Return Qiskit's circuit for `terms`, with CNOT ladders around each rotation."""
    qiskit_terms = [
        (pauli_word[::-1], angle / STEP_DURATION) for pauli_word, angle in terms.items()
    ]
    return unroll_circuit(
        build_trotter_circuit(qiskit.quantum_info.SparsePauliOp.from_list(qiskit_terms), 1)
    )


def measure_transpiled_circuit(circuit, graph):
    """Return the CZ count and two-qubit depth of `circuit` on `graph` after Qiskit's level 3."""
    result = transpile_to_cz(circuit, graph)
    return result.count_ops()["cz"], result.depth(lambda gate: len(gate.qubits) == 2)


def print_count_table(hamiltonians, peer_circuits, is_ordered, title, note):
    """Print our CZ count and depth for each of `hamiltonians`, against `peer_circuits`.

    `peer_circuits` is indexed by Hamiltonian name, then by compiler name. We keep the order of the
    terms if `is_ordered`.
    """
    rows = []
    ratios = {name: [] for name in COUPLINGS}
    for name, terms in hamiltonians.items():
        rows.append([name, count_qubits(terms), len(terms)])
        for coupling, graph in COUPLINGS.items():
            dag = compile_with_khk(
                (build_rotation_dag if is_ordered else build_evolution_dag)(terms), graph
            )
            peer_metrics = [
                measure_transpiled_circuit(circuit, graph)
                for circuit in peer_circuits[name].values()
            ]
            best_count, peer_depth = min(peer_metrics)
            ratios[coupling].append(
                (dag.two_qubit_count / best_count, dag.two_qubit_depth / peer_depth)
            )
            rows[-1] += [
                format_comparison(dag.two_qubit_count, *(count for count, _ in peer_metrics))
            ]
            rows[-1] += [format_comparison(dag.two_qubit_depth, peer_depth)]
    columns = [column for pairs in ratios.values() for column in zip(*pairs, strict=True)]
    rows.append(["ours over the best peer: geometric mean", "", "", *map(geometric_mean, columns)])
    rows.append(["worst", "", "", *map(max, columns)])
    compiler_names = " / ".join(["ours", *next(iter(peer_circuits.values()))])
    header = [text for coupling in COUPLINGS for text in (f"{coupling}: {compiler_names}", "depth")]
    print_table(title, note, ["", "qubits", "terms", *header], rows)


def print_time_table(hamiltonians):
    """Print our time over pytket's for each of `hamiltonians`, and gate counts on Sycamore."""
    rows, ratios = [], []
    for name, terms in hamiltonians.items():
        source, pytket_seconds = build_rotation_dag(terms), compile_with_pytket(terms)[0]
        khk_seconds = measure_median_times(
            [partial(compile_with_khk, effort=effort) for effort in ("fast", "balanced")], [source]
        )
        ratios.append([seconds / pytket_seconds for seconds in khk_seconds])
        sycamore_cell = ""
        if len(terms) <= MAX_CIRQ_TERMS and count_qubits(terms) <= len(SYCAMORE):
            gate_count = compile_with_khk(source, SYCAMORE, gate="sqrt_iswap").two_qubit_count
            sycamore_cell = format_comparison(
                gate_count, compile_with_cirq(build_cnot_ladders(terms))
            )
        rows.append([name, pytket_seconds, *ratios[-1], sycamore_cell])
    rows.append(["geometric mean", "", *map(geometric_mean, zip(*ratios, strict=True)), ""])
    note = """Our time for the whole compilation with all pairs coupled and the order kept, final
        check included, over that of pytket's `GreedyPauliSimp` alone. The last column counts
        sqrt-iSWAP gates, where Cirq takes the CNOT ladders through `RouteCQC` and its gateset."""
    header = ["", "pytket, s", "`fast`", "`balanced`", "Sycamore: ours / Cirq"]
    print_table("Pauli rotations: time, and Sycamore", note, header, rows)


def measure_double_excitations(term_count):
    """Compile `term_count` terms of random double excitations on 30 qubits.

    Returns:
        The number of terms, the CZ count, the seconds and the peak memory in gigabytes.
    """
    rng = np.random.default_rng(SEED)
    n = 30
    words = []
    for _ in range(term_count // 7):
        a, b, c, d = sorted(rng.permutation(n)[:4].tolist())
        z_strings = dict.fromkeys([*range(a, b), *range(c, d)], "Z")
        for paulis in ("XXXX", "XXYY", "XYXY", "XYYX", "YXXY", "YXYX", "YYXX", "YYYY"):
            words.append(
                build_pauli_word(n, z_strings | dict(zip((a, b, c, d), paulis, strict=True)))
            )
    terms = assign_random_angles([*dict.fromkeys(words)][:term_count])
    seconds, dag = time_call(compile_with_khk, build_rotation_dag(terms))
    return len(terms), dag.two_qubit_count, seconds, get_peak_gigabytes()


def print_scaling_table():
    rows = [
        run_in_new_process(measure_double_excitations, term_count)
        for term_count in (1000, 10_000, 20_000)
    ]
    note = """Random double excitations on 30 qubits under Jordan-Wigner, at the default effort
        with all pairs coupled. Memory is the peak of a new process, which also imports the
        frameworks."""
    print_table("Scaling with the number of terms", note, ["terms", "CZ", "seconds", "GB"], rows)


def main(paths):
    """Print the tables for the Hamiltonian files in `paths`, or for the built-in Hamiltonians."""
    word_lists = {
        Path(path).stem: khk.load_hamiltonian(path) for path in paths
    } or create_word_lists()
    hamiltonians = {name: assign_random_angles(words) for name, words in word_lists.items()}
    compile_with_khk(build_rotation_dag(sample_dense_terms(8, 200, 0)), WILLOW)  # loads the kernels
    ordered_circuits, reordered_circuits = {}, {}
    for name, terms in hamiltonians.items():
        common_circuits = {
            "Qiskit": build_cnot_ladders(terms),
            "pytket": compile_with_pytket(terms)[1],
        }
        ordered_circuits[name] = common_circuits | {"Rustiq": compile_with_rustiq(terms, True)}
        reordered_circuits[name] = common_circuits | {
            "Rustiq": compile_with_rustiq(terms, False),
            "Symphony": compile_with_symphony(terms),
        }
    note = """CZ gates for one rotation by a generic angle about each term, in the given order. We
        run at the default effort. Qiskit builds CNOT ladders, pytket runs `GreedyPauliSimp`, and
        Rustiq is Qiskit's `synth_pauli_network_rustiq`. Qiskit's level 3 finishes and routes each
        peer's circuit, and all may leave the qubits permuted. The depth counts two-qubit gates,
        beside that of the peer with the fewest gates. A loss is in bold."""
    print_count_table(
        hamiltonians, ordered_circuits, True, "Pauli rotations in a given order", note
    )
    note = """The same, where each compiler may reorder the terms: ours is one first-order step
        of `evolve`, Rustiq runs with `preserve_order=False`, and Symphony is
        `compile_hamiltonian_simulation` with its defaults. Qiskit and pytket are as above."""
    print_count_table(hamiltonians, reordered_circuits, False, "Pauli rotations in any order", note)
    print_time_table(hamiltonians)
    if not paths:
        print_scaling_table()


if __name__ == "__main__":
    main(sys.argv[1:])

"""Common Cirq circuits, and a check of routed DAGs by state-vector simulation."""

from itertools import pairwise

import cirq
import networkx as nx
import numpy as np

from khk_compile.ir import Opaque


def build_qft_circuit(n):
    """Return the Fourier transform on `n` qubits, in one-qubit and two-qubit gates."""
    qft_operation = cirq.qft(*cirq.LineQubit.range(n))
    return cirq.Circuit(cirq.decompose(qft_operation, keep=lambda op: len(op.qubits) <= 2))


def build_adder_circuit(bit_count):
    """Return the ripple-carry adder of Cuccaro et al., quant-ph/0410184, for `bit_count` bits."""
    qubits = cirq.LineQubit.range(2 * bit_count + 2)
    triples = [qubits[2 * k : 2 * k + 3] for k in range(bit_count)]
    majority = [[cirq.CNOT(a, b), cirq.CNOT(a, c), cirq.TOFFOLI(c, b, a)] for c, b, a in triples]
    sums = [[cirq.TOFFOLI(c, b, a), cirq.CNOT(a, c), cirq.CNOT(c, b)] for c, b, a in triples[::-1]]
    return cirq.Circuit(majority, cirq.CNOT(*qubits[-2:]), sums)


def build_grover_circuit(n, iteration_count):
    """Return `iteration_count` Grover iterations on `n` qubits, from the uniform superposition."""
    qubits = cirq.LineQubit.range(n)
    h, x, phase_flip = (
        cirq.H.on_each(qubits),
        cirq.X.on_each(qubits),
        cirq.Z(qubits[-1]).controlled_by(*qubits[:-1]),
    )
    return cirq.Circuit(
        h,
        [cirq.X(qubits[0]), phase_flip, cirq.X(qubits[0]), h, x, phase_flip, x, h]
        * iteration_count,
    )


def build_heisenberg_circuit(n, step_count):
    """Return `step_count` Trotter steps of a Heisenberg chain of `n` qubits in an X field."""
    qubits = cirq.LineQubit.range(n)
    bonds = [*pairwise(qubits)][::2] + [*pairwise(qubits)][1::2]
    step = [(gate**0.1).on(*bond) for bond in bonds for gate in (cirq.XX, cirq.YY, cirq.ZZ)]
    return cirq.Circuit([step, cirq.rx(0.2).on_each(qubits)] * step_count)


def build_quantum_volume_circuit(n, seed):
    from cirq.contrib.quantum_volume import generate_model_circuit

    return generate_model_circuit(n, n, random_state=seed)


def count_two_qubit_gates(circuit):
    """Return the number of two-qubit operations in `circuit`, excluding measurements."""
    return sum(
        len(op.qubits) == 2 and not cirq.is_measurement(op) for op in circuit.all_operations()
    )


def build_maxcut_circuit(n, seed, layer_count=2):
    """Return a QAOA circuit for MaxCut on a random 3-regular graph with `n` nodes."""
    qubits, edges = cirq.LineQubit.range(n), nx.random_regular_graph(3, n, seed=seed).edges
    return cirq.Circuit(
        cirq.H.on_each(qubits),
        (
            [
                [cirq.ZZ(qubits[a], qubits[b]) ** (0.3 + k / 10) for a, b in edges],
                cirq.rx(0.7).on_each(qubits),
            ]
            for k in range(layer_count)
        ),
    )


def build_ising_circuit(graph, step_count):
    """Return Trotter steps of the transverse-field Ising model on `graph`, two CNOTs per bond."""
    qubits = dict(zip(graph, cirq.LineQubit.range(len(graph)), strict=True))
    bonds = [(qubits[a], qubits[b]) for a, b in graph.edges]
    step = [[cirq.CNOT(a, b), cirq.rz(0.2 + a.x / 50).on(b), cirq.CNOT(a, b)] for a, b in bonds]
    return cirq.Circuit([step, cirq.rx(0.3).on_each(qubits.values())] * step_count)


def simulate_dag(dag, state, axis_qubits, opaque_matrices):
    """Return the tensor `state` after `dag`; its axis k is the qubit `axis_qubits[k]`.

    `opaque_matrices` maps the label of each `Opaque` factor to the matrix that replaces it.
    """
    for factor in dag.factors:
        matrix = opaque_matrices[factor.label] if isinstance(factor, Opaque) else factor.unitary()
        axes = [axis_qubits.index(qubit) for qubit in factor.qubits]
        state = cirq.targeted_left_multiply(matrix.reshape([2] * 2 * len(axes)), state, axes)
    return state * np.exp(1j * dag.phase)


def compute_routing_error(source, result, opaque_matrices=(), from_zero=False):
    """Return the distance between the output states of `source` and the routed `result`.

    The input is a random state of all qubits in use, including borrowed ancillas, or the zero state
    if `from_zero`. `opaque_matrices` is as in `simulate_dag`.
    """
    used_qubits = {qubit for factor in result.dag.factors for qubit in factor.qubits}
    ancillas = sorted(used_qubits - set(result.initial))
    initial_qubits, final_qubits = [*result.initial, *ancillas], [*result.final, *ancillas]
    state = np.random.default_rng(0).normal(size=2 * 2 ** len(initial_qubits)).view(complex)
    state[1:] *= not from_zero
    state = (state / np.linalg.norm(state)).reshape([2] * len(initial_qubits))
    actual = simulate_dag(result.dag, state, initial_qubits, opaque_matrices).transpose(
        [*map(initial_qubits.index, final_qubits)]
    )
    return np.linalg.norm(
        actual - simulate_dag(source, state, range(len(initial_qubits)), opaque_matrices)
    )
